device: auto  # auto, cpu, cuda or cuda:N
seed: 0
cache: null  # The feature cache's folder. By default, under $HMMTORCH_CACHE or ~/.cache/hmmtorch.

hydra:
  job:
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${hydra.job.name}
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
      $APP_CONFIG_GROUPS
      Settings:
      $CONFIG
      -m sweeps over comma-separated values. hydra.run.dir=DIR chooses where results go.
