# hydra/launcher=slurm: one Slurm job per sweep job. Needs dgnn[slurm].
defaults:
  - submitit_slurm
  - _self_

cpus_per_task: 2
mem_gb: 8
timeout_min: 240
signal_delay_s: 120
max_num_timeout: 20 # a job that is pre-empted or times out is requeued, and resumes from its checkpoint
