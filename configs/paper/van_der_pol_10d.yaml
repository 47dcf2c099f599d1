# The paper's settings, which take hours on two cores.
model:
  problem:
    class_path: hjb_lightning.benchmarks.VanDerPol
    init_args:
      dim: 10
  method: paper
  normalize: false
  critic:
    <<: &shared
      paths: 2048
      steps: 100
      starts: Uniform
      step_rule: {class_path: AdaptiveStep, init_args: {horizon: 0.2}}
      exit_rule: LastInside
      increments: Normal
      network: {class_path: Residual, init_args: {widths: [200, 200, 200]}}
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
