defaults:
  - _common
  - _self_

checkpoint: ???
input: ???  # A manifest, a Kaldi data folder, a folder, a glob or one file.
encoding: null  # A manifest's, if it is not UTF-8.
adapt: false  # Also score each speaker's recordings after adapting to all of them.
lm_weight: null  # For continuous speech, in place of the model's.
insertion_penalty: null
language_model: null  # An ARPA file.
beam: null  # For diphone templates, in place of the model's. inf is exact.
threshold: null  # In place of the one in the model's rejector.

hydra:
  job:
    name: score
  help:
    template: |
      usage: hmmtorch score checkpoint=FILE input=MANIFEST|FOLDER|GLOB|FILE [KEY=VALUE ...]

      Recognise recordings with a saved model.

        hmmtorch score checkpoint=RUN/model.safetensors input=test.csv
        hmmtorch score checkpoint=RUN/model.safetensors input='new/**/*.flac'

      Settings:
      $CONFIG
      -m sweeps over comma-separated values. hydra.run.dir=DIR chooses where results go.
