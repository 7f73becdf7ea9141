# @package _global_
# Train on all of a corpus, and align it. With no lexicon, letters are the phones.
defaults:
  - large_vocabulary
  - _self_

align: true
data:
  split: given
model:
  guess: true
