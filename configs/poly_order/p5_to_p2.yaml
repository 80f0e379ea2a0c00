high: 5
low: 2
