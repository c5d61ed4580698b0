class Limiter:
    def __init__(self, inverter):
        self.most = 0.4 * inverter.rating_pu

    def __call__(self, measured, p_pu, q_pu):
        return min(p_pu, self.most), q_pu
