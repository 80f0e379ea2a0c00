mapping: null
