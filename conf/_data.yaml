data:
  split: auto  # given, random or speaker. auto is given if there is a test set, and else random.
  test_fraction: 0.2  # For a random split.
  split_seed: 0
  n_folds: null  # For a split by speaker. By default, one speaker is left out at a time.
  validation: auto  # true scores held-out training speakers, not the test set. auto: under Optuna.
  validation_fraction: 0.25
  segments: null  # A CSV file of where the segments of some recordings start.
  phones: null  # A CTM file, or a folder of .lab, .phn or .TextGrid files, for training.
  lexicon: null  # For continuous speech. By default the corpus's own, or else whole-word units.
  language_model: null  # An ARPA file. By default the corpus's own, or else one is estimated.
