# Rabiner et al.: a score for each state's duration as a fraction of the word, from Viterbi paths.
_target_: hmmtorch.DurationScore
states: fraction  # Or histogram (SD1), normalized_histogram (SD2), gaussian (SD3).
state_weight: 3.0
word_weight: 0.0
per_frame: false  # Add the duration terms to the per-frame score instead of the total score.
in_search: false  # Apply the duration terms during the Viterbi search instead of after it.
