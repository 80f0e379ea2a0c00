_target_: examples.own_network.Smooth
width: 32
stencil: neighbours
