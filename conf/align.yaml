defaults:
  - _common
  - _self_

checkpoint: ???
input: ???  # A manifest, a Kaldi data folder, a folder, a glob or one file.
encoding: null  # The manifest's text encoding, if it is not UTF-8.
lexicon: null  # A file of pronunciations that add to the checkpoint's, or replace them.
language: null  # Of spoken numbers, such as de. By default English, if the lexicon has its numbers.
guess: true  # Guess the pronunciations of the words that the lexicon lacks.

hydra:
  job:
    name: align
  help:
    template: |
      usage: hmmtorch align checkpoint=FILE input=MANIFEST|FOLDER|GLOB|FILE [KEY=VALUE ...]

      Write the times of words and phones, as Praat TextGrids, CSV, subtitles and CTM.
      In a folder, the transcript of NAME.wav is NAME.txt, .lab, .TextGrid, .srt or .vtt.
      A recording with no label is aligned with the model's best hypothesis.

        hmmtorch align checkpoint=RUN/model.safetensors input=interviews/ lexicon=extra.dict
        hmmtorch align checkpoint=RUN/model.safetensors input=test.csv

      With no checkpoint, `hmmtorch train experiment=alignment` trains on a corpus and aligns it.

      Settings:
      $CONFIG
      hydra.run.dir=DIR chooses where results go.
