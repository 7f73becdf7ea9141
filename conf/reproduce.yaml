defaults:
  - _common
  - _data
  - _self_
  - data: synthetic
  - paper: rabiner

only: null  # The tables to run, such as [table_1, table_2]. By default, all.
overrides: []  # Settings of `train` for every row, such as ['features.endpointer.depth_db=30'].

hydra:
  job:
    name: reproduce
  help:
    template: |
      usage: hmmtorch reproduce paper=rabiner|peinado|zhang|ghitza [data=... ...] [only=[TABLE,...]]

      Re-run a paper's comparisons on a corpus. The data settings are those of train.

        hmmtorch reproduce paper=rabiner data=manifest data.train=train.csv data.test=test.csv
        hmmtorch reproduce paper=peinado data=fsdd data.root=DIR only=table_1
        hmmtorch reproduce paper=zhang data=an4_letters data.root=DIR
        hmmtorch reproduce paper=ghitza data=festvox_ru data.root=DIR
