# Types and defaults of all keys are in dgnn/config/schema.py; see docs/reference/configuration.md.
# An equation picks its network and training, and sets a mesh and orders that those two groups then overlay.
defaults:
  - schema
  - network: gated
  - training: paper_2d
  - equation: burgers1d
  - mesh: box
  - poly_order: null
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none
  - _self_

hydra:
  output_subdir: null
  job:
    name: dgnn
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${dgnn.path:${output_dir}}/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
  callbacks:
    sweep:
      _target_: dgnn.cli.sweeps.SweepCallback
  help:
    app_name: dgnn
    header: Run `dgnn --help` for the commands. Set any key below as key=value.
