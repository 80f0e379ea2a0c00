"""`make paper`: the sweeps of Wang, Marino and Ferrer, and one page with their results and the paper's claims."""
