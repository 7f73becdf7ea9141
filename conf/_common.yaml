device: auto  # auto, cpu, cuda or cuda:N
seed: 0
threads: null  # By default, all the cores within any quota, or a parallel job's share of them.
plugins: []  # Python files, or modules, that define custom classes.
cache: null  # The feature cache's folder. By default, under $HMMTORCH_CACHE or ~/.cache/hmmtorch.

hydra:
  callbacks:
    preflight:
      _target_: hmmtorch.cli.preflight.Preflight
  job:
    chdir: false
  run:
    # With microseconds, so that runs which start together get separate folders.
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}-${hydra.job.name}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
        stream: ext://sys.stderr
      file:
        encoding: utf-8
    root:
      level: WARNING
    loggers:
      hmmtorch:
        level: INFO
  help:
    template: |
      usage: hmmtorch ${hydra.job.name} [-m] [GROUP=OPTION ...] [KEY=VALUE ...]

      ${hydra.help.header}
      Groups:
      ${groups:${hydra.job.name}}

      Settings:
      $CONFIG
      -m sweeps over comma-separated values. hydra.run.dir=DIR chooses where results go.
