# Which services of compose.yaml run for each value of COMPOSE_PROFILES. Any other value is an error.

services:
  demo-in-emulated: { deploy: { replicas: 1 } }
  lab-in-emulated: { deploy: { replicas: 0 } }

  demo-in-lab: { deploy: { replicas: 0 } }
  lab-in-lab: { deploy: { replicas: 1 } }

  demo-in-none: { deploy: { replicas: 0 } }
  lab-in-none: { deploy: { replicas: 0 } }

  allocator-in-emulated: { deploy: { replicas: 0 } }
  allocator-in-none: { deploy: { replicas: 0 } }
  allocator-in-lab: { extends: { service: "allocator-for-${LAB_FILTER:-auto}" } }

  allocator-for-pooled: { deploy: { replicas: 1 } }
  allocator-for-screened: { deploy: { replicas: 1 } }
  allocator-for-auto: { deploy: { replicas: 0 } }
  allocator-for-ramp: { deploy: { replicas: 0 } }
  allocator-for-box: { deploy: { replicas: 0 } }
