defaults:
  - _common
  - _data
  - _self_
  - data: synthetic
  - features: mfcc
  - model: gmm
  - durations: none
  - rejection: none
  - train: ml
  - smoothing: none
  - augmentation: none
  - experiment: null
  - optional experiment/parts: ${experiment}_${train}  # What an experiment changes in one recipe.
  - optional experiment/parts@_global_: ${experiment}_${train}_${features}

adapt: false  # Also report results after unsupervised adaptation (fMLLR) to each test speaker.
tensorboard: false  # Log the learning curves to tensorboard/ in the run's folder during training.
align: false  # After training, align all the recordings, into aligned/ in the run's folder.
init: null  # A checkpoint to start from. It replaces features, model, durations and rejection.

hydra:
  job:
    name: train
  help:
    header: |
      Train a recogniser from recordings, test it and save it.

        hmmtorch train data=folder data.root=DIR train=mmi
        hmmtorch train data=manifest data.train=train.csv data.test=test.csv
        hmmtorch train -m data=fsdd data.root=DIR model.n_states=5,10 train=ml,mmi
