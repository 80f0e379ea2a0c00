# By t=1 the wave has crossed only half the domain, so the paper's window never shows the downstream state.
defaults:
  - paper_burgers
  - _self_

duration: 3.0
epochs: 300
optimizer: soap
learning_rate: 0.003
decay: cosine
