high: 7
low: 3
