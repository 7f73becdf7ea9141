defaults:
  - _common
  - _training
  - _self_
  - data: synthetic
  - features: mfcc
  - model: gmm
  - train: mmi
  - experiment: null

hydra:
  job:
    name: compare
  help:
    header: |
      Train by maximum likelihood, refine that model by MMI, and test the difference.

        hmmtorch compare
        hmmtorch compare data=fsdd data.download=true data.split=speaker
        hmmtorch compare data=manifest data.train=train.csv data.test=test.csv
