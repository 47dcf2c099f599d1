"""The paper's relative L² errors, as (value, control)."""

BENCHMARKS = {
    "lqr_5d": (1.02e-2, 9.19e-3),
    "lqr_10d": (1.40e-2, 1.95e-2),
    "lqr_20d": (1.96e-2, 4.78e-2),
    "van_der_pol_4d": (1.01e-2, 5.12e-3),
    "van_der_pol_10d": (1.19e-2, 9.77e-3),
    "van_der_pol_20d": (1.81e-2, 2.50e-2),
    "eikonal_5d": (6.97e-3, 6.03e-3),
    "eikonal_10d": (1.02e-2, 1.76e-2),
    "eikonal_20d": (1.82e-2, 4.14e-2),
    "lqr_variable_diffusion_5d": (9.98e-3, 1.63e-2),
    "lqr_variable_diffusion_10d": (1.50e-2, 4.95e-2),
    "lqr_variable_diffusion_20d": (1.96e-2, 5.25e-2),
}
# The paper prints ε = -1 for these three. The authors' config files have other values.
AUTHORS_EPSILON = {
    "lqr_variable_diffusion_5d": 0.1,
    "lqr_variable_diffusion_10d": 0.1,
    "lqr_variable_diffusion_20d": 0.01,
}
# LQR 5d, by step rule and critic loss.
TABLE_1 = {
    ("AdaptiveStep", "VRLSTD"): (1.02e-2, 9.19e-3),
    ("AdaptiveStep", "LSTD"): (1.58e-1, 1.17e-1),
    ("NaiveStep", "VRLSTD"): (1.29e-2, 1.24e-1),
    ("NaiveStep", "LSTD"): (1.41e-1, 8.55e-2),
}
# LQR 5d, by horizon T and number of steps N: the row with N = 50, then the row with Δt = 0.004.
TABLE_2 = [
    ((0.04, 50), (8.40e-3, 1.15e-2)),
    ((0.1, 50), (9.46e-3, 9.87e-3)),
    ((0.2, 50), (1.04e-2, 1.01e-2)),
    ((0.4, 50), (1.03e-2, 8.99e-3)),
    ((0.8, 50), (9.97e-3, 8.33e-3)),
    ((0.04, 10), (3.17e-2, 3.51e-2)),
    ((0.1, 25), (1.40e-2, 1.19e-2)),
    ((0.2, 50), (9.96e-3, 9.39e-3)),
    ((0.4, 100), (9.16e-3, 1.03e-2)),
    ((0.8, 200), (8.76e-3, 1.07e-2)),
]
