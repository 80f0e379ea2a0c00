# The trained blend, on random shock tubes against finer runs of them.
data:
  _target_: dgnn.learning.synthetic.tubes.random_tubes
  flows: 120
  validation: 32
loss:
  _target_: dgnn.learning.synthetic.tubes.log_density_error
optimizer: adam
learning_rate: 0.03
decay: cosine
epochs: 8
updates_per_epoch: 25
batch_size: 8
clip: null
clip_each: 0.2 # a tube that rings would else drown all the others
remat: true
