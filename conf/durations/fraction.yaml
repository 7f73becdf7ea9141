# Rabiner et al.: each state's share of the word, counted from Viterbi paths and added to the score.
_target_: hmmtorch.DurationScore
states: fraction  # Or histogram (SD1), normalized_histogram (SD2), gaussian (SD3).
state_weight: 3.0
word_weight: 0.0
per_frame: false  # Add them to the score of a frame, not to the whole score.
in_search: false  # Let them steer the search.
