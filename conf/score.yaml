defaults:
  - _common
  - _self_

checkpoint: ???
input: ???  # A manifest, a Kaldi data folder, a folder, a glob or one file.
encoding: null  # The manifest's text encoding, if it is not UTF-8.
adapt: false  # Also report results after unsupervised adaptation (fMLLR) to each test speaker.
noise: null  # white, babble, or a folder of recordings. seed chooses the random noise.
snr: null  # The signal-to-noise ratio in dB. inf adds no noise.
lm_weight: null  # For continuous speech. Overrides the checkpoint's value. A list rescores lattices.
insertion_penalty: null
n_best: null  # List this many sentences for each recording, in n_best.csv.
lexicon: null  # A file of pronunciations that add to the checkpoint's, or replace them.
language_model: null  # An ARPA file.
beam: null  # For continuous speech. Overrides the checkpoint's value. inf prunes nothing by score.
max_active: null  # The most states in a transcriber's beam.
threshold: null  # Overrides the checkpoint's rejection threshold.

hydra:
  job:
    name: score
  help:
    template: |
      usage: hmmtorch score checkpoint=FILE input=MANIFEST|FOLDER|GLOB|FILE [KEY=VALUE ...]

      Recognise recordings with a saved model.

        hmmtorch score checkpoint=RUN/model.safetensors input=test.csv
        hmmtorch score checkpoint=RUN/model.safetensors input='new/**/*.flac'
        hmmtorch score -m checkpoint=RUN/model.safetensors input=test.csv noise=white snr=20,10,0

      Settings:
      $CONFIG
      -m sweeps over comma-separated values. hydra.run.dir=DIR chooses where results go.
