# @package train
augmentation: null
