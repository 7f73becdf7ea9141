data:
  split: auto  # given, random or speaker. auto: given if there is a test set, otherwise random.
  test_fraction: 0.2  # For a random split.
  train_fraction: 1.0  # Fraction of the training data used, in whole speakers if there are enough.
  split_seed: 0
  n_folds: null  # For a split by speaker. By default, one speaker is left out at a time.
  validation: auto  # true tests on held-out training speakers. auto: true only under Optuna.
  validation_fraction: 0.25  # Fraction of the training speakers held out for validation.
  segments: null  # A CSV file of segment start times, to initialise the states from.
  phones: null  # A CTM file, or a folder of .lab, .phn or .TextGrid files, for training.
  lexicon: null  # For continuous speech. By default the corpus's lexicon, or whole-word units.
  language_model: null  # An ARPA file. By default the corpus's, or estimated from transcripts.
