defaults:
  - _common
  - _self_

checkpoint: ???
input: ???  # A manifest, a Kaldi data folder, a folder, a glob or one file.
encoding: null  # The manifest's text encoding, if it is not UTF-8.

hydra:
  job:
    name: align
  help:
    template: |
      usage: hmmtorch align checkpoint=FILE input=MANIFEST|FOLDER|GLOB|FILE [KEY=VALUE ...]

      Write the time alignment of words, phones and states, as CTM and as Praat TextGrids.
      In a folder, the transcript of NAME.wav is NAME.txt or NAME.lab.
      A recording with no label is aligned with the model's best hypothesis.

        hmmtorch align checkpoint=RUN/model.safetensors input=test.csv
        hmmtorch align checkpoint=RUN/model.safetensors input=new.wav

      Settings:
      $CONFIG
      hydra.run.dir=DIR chooses where results go.
