# The paper's data and loss. A better optimiser and a falling rate get further in a fifth of the epochs.
defaults:
  - paper_2d
  - _self_

epochs: 200
optimizer: soap
learning_rate: 0.003
decay: cosine
