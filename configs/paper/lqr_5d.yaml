# The paper's settings, which take hours on two cores.
model:
  problem:
    class_path: hjb_lightning.benchmarks.LQR
    init_args:
      dim: 5
  method: paper
  normalize: false
  critic:
    <<: &shared
      paths: 1024
      steps: 50
      starts: Uniform
      step_rule: {class_path: AdaptiveStep, init_args: {horizon: 0.2}}
      exit_rule: LastInside
      increments: Normal
      network: {class_path: Residual, init_args: {widths: [200, 200]}}
      optimizer:
        class_path: Adam
        init_args: {rates: [1e-3, 1e-4, 1e-5], milestones: [20000, 30000]}
    loss: VRLSTD
    gradient_network: true
  actor:
    <<: *shared
    loss: PathGradient
trainer:
  max_steps: 40000
