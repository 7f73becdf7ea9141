# @package train.em
smoothing: null
