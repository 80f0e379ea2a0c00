high: 6
low: 2
