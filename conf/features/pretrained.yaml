# A pretrained encoder's frames, with energy and pitch. It needs the pretrained extra.
defaults:
  - mfcc
  - _self_

_target_: hmmtorch.features.PretrainedFrontEnd
encoder: openai/whisper-small  # A Whisper, wav2vec 2.0 or HuBERT model: its name or its folder.
revision: null
layers: null  # Layer numbers from 1, or fractions of the depth. By default 1/3, 1/2 and 2/3.
n_outputs: 64  # Kept by LDA for words, or by PCA for sentences.
tuned_layers: 0  # A discriminative stage fine-tunes this many of the top layers in use.
endpointer:
  margin_ms: 200
analysis:
  n_coefficients: 1  # Just the energy. 12 joins cepstra to the encoder's frames.
  hop_ms: 20
normalization: null
deltas:
  order: 1
  reach: 1
