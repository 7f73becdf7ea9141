defaults:
  - _self_
  - override hydra/job_logging: none

device: auto
full: false  # Also train, score, decode and align, and write a table to doctor.md.
seed: 0  # Accepted as by every command, but the checks do not depend on it.

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    template: |
      usage: hmmtorch doctor [device=auto|cpu|cuda|cuda:N] [full=true]

      Print the versions, the device and its back end, and check and time every kernel.
