# The paper's data, loss and budget, with a learning rate that converges.
defaults:
  - paper_2d
  - _self_

learning_rate: 0.002
decay: cosine
