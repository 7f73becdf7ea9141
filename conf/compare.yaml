defaults:
  - _common
  - _data
  - _self_
  - data: synthetic
  - features: mfcc
  - model: gmm
  - durations: none
  - rejection: none
  - train: mmi
  - smoothing: none
  - augmentation: none
  - experiment: null
  - optional experiment/parts: ${experiment}_${train}  # What an experiment changes in one recipe.
  - optional experiment/parts@_global_: ${experiment}_${train}_${features}

systems: null  # Options of `train`, such as [ml,mmi,mce]. By default, ML and the chosen one.
adapt: false  # Also report results after unsupervised adaptation (fMLLR) to each test speaker.
tensorboard: false  # Log the learning curves to tensorboard/ in the run's folder during training.
init: null  # A checkpoint to start from. It replaces features, model, durations and rejection.
checkpoints: null  # Saved models to compare, with no training. The keys below apply only to them.
input: null  # As for score, like encoding, noise and snr. By default, the test set of data.
encoding: null
noise: null
snr: null

hydra:
  job:
    name: compare
  help:
    header: |
      Train by maximum likelihood, refine that model by MMI, and test the difference.

        hmmtorch compare
        hmmtorch compare systems=[ml,mmi,corrective,mce]
        hmmtorch compare data=fsdd data.download=true data.split=speaker
        hmmtorch compare data=manifest data.train=train.csv data.test=test.csv
        hmmtorch compare checkpoints=[a/model.safetensors,b/model.safetensors] input=test.csv
