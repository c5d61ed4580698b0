"""Shows guarded inverters as SunSpec devices, to a coordinator that speaks Modbus."""
