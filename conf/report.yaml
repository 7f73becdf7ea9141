defaults:
  - _common
  - _self_

input: ???  # A sweep's folder, or any folder with runs under it.

hydra:
  job:
    name: report
  help:
    template: |
      usage: hmmtorch report input=FOLDER [hydra.run.dir=DIR]

      Summarise the runs under a folder as tables, charts and report.html.

        hmmtorch train -m model.n_states=5,10 train=ml,mmi seed=0,1,2 hydra.sweep.dir=sweep
        hmmtorch report input=sweep
