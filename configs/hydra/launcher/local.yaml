# hydra/launcher=local: sweep jobs side by side, each on its own share of the cores. Needs dgnn[joblib].
defaults:
  - joblib
  - _self_

n_jobs: -1
