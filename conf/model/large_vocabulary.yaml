# Continuous speech: cross-word triphones on LDA and MLLT features, adapted to each speaker.
_target_: hmmtorch.workflows.UnitModels
n_states: null  # By default, 3 for a phone (2 if frames are 20 ms apart) and 8 for a word.
context: cross_word
n_projected: 40  # Features after LDA.
splice: 4  # Neighbours on each side that are joined to a frame before LDA.
speaker_adaptive: true
guess: false  # Guess the phones of words that the lexicon lacks. With no lexicon, use letters.
silence_prob: 0.5
lm_order: null  # Estimate an n-gram of this order. By default the corpus's LM, or a trigram.
lm_weight: 13.0
insertion_penalty: 0.0
acoustic_scale: 0.1  # For MMI and confidences.
beam: null  # By default, 12 * lm_weight. If unset, a small vocabulary is searched exactly.
max_active: null  # The most states in the beam. By default, 5,000.
emissions:
  _target_: hmmtorch.GaussianMixture
  _partial_: true
n_components: 16
variance_floor: 0.1
