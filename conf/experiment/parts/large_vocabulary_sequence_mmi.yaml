# @package train
defaults:
  - large_vocabulary_mmi@_here_
