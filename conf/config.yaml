defaults:
  - _self_
  - policy: blae
  - network: mlp
  - env: uniform  # After those two, whose defaults an environment with contexts changes.
  - features: null
  - logger: [console, tensorboard, csv, plot]
  - experiment: null
  - override hydra/job_logging: none

horizon: 100000
runs: 10
seed: 0
device: auto  # a GPU that works, for a large problem; or cpu, cuda, cuda:1

hydra:
  job:
    name: torchbandit
    chdir: false
  run:
    dir: outputs/${run_name:}_${now:%m%d-%H%M%S}
  sweep:
    dir: outputs/sweep_${now:%m%d-%H%M%S}
    subdir: ${run_name:}_${hydra.job.num}
  hydra_logging:
    formatters:
      simple:
        format: "%(message)s"  # Notes about a table come this way too.
  callbacks:
    hints:
      _target_: experiments.runner.job.SweepHints
  help:
    app_name: torchbandit-run
    header: |
      Simulate a bandit policy, for example: policy=blae env=sphere env.dim=10 runs=20
      With -m, a comma-separated list is swept: -m policy=blae,e4 env.dim=5,10
    footer: ""
