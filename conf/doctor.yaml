defaults:
  - _self_
  - override hydra/job_logging: none

device: auto
seed: 0  # Every command takes one. The check is always the same.

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    template: |
      usage: hmmtorch doctor [device=auto|cpu|cuda|cuda:N]

      Print the versions, the device and its back end, and check that against the reference.
