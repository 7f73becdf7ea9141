# A row is `hmmtorch train` with the settings `base`, then `set`. `published` is the paper's error
# in percent, here its mean over three test sets. `against` names the row to test it against.
title: Rabiner, Juang, Levinson and Sondhi's comparisons
base: [experiment=mixture_hmm]

tables:
  pilot:
    title: "Pilot: representations, without energy"
    base: [experiment=mixture_hmm, features.analysis.energy=false]
    rows:
      - name: Cepstrum
      - name: Log-area ratios
        set: [features.analysis.representation=log_area_ratios]
        against: Cepstrum
      - name: Autocorrelation over energy
        set: [features.analysis.representation=autocorrelation]
        against: Cepstrum
      - name: Autocorrelation over the residual
        set: [features.analysis.representation=residual_autocorrelation]
        against: Cepstrum
      - name: Autocorrelation of the filter
        set: [features.analysis.representation=filter_autocorrelation]
        against: Cepstrum
      - name: The same, with standardised clustering
        set: [features.analysis.representation=filter_autocorrelation, model.clustering=standardized]
        against: Autocorrelation of the filter

  table_1:
    title: "Table I: models for each word"
    rows:
      - name: Diagonal, 5 components, 1 model
        set: [model.models_per_word=1]
        published: 3.4
      - name: Diagonal, 5 components, 2 models
        published: 2.67
        against: Diagonal, 5 components, 1 model
      - name: Full, 1 component, 1 model
        set: [model.covariance=full, model.n_components=1, model.models_per_word=1]
        published: 2.83
        against: Diagonal, 5 components, 1 model
      - name: Full, 1 component, 2 models
        set: [model.covariance=full, model.n_components=1]
        published: 2.5
        against: Full, 1 component, 1 model

  table_2:
    title: "Table II: components in each state"
    rows:
      - name: Diagonal, 2 models, 5 components
        published: 2.57
      - name: Diagonal, 2 models, 1 component
        set: [model.n_components=1]
        published: 3.57
        against: &five Diagonal, 2 models, 5 components
      - name: Diagonal, 2 models, 3 components
        set: [model.n_components=3]
        published: 3.47
        against: *five
      - name: Diagonal, 2 models, 7 components
        set: [model.n_components=7]
        published: 2.97
        against: *five
      - name: Diagonal, 2 models, 1 to 15 components by distortion
        set: [model.n_components=15, model.split_above=0.6]
        against: *five
      - name: Full, 1 model, 1 component
        set: [model.covariance=full, model.n_components=1, model.models_per_word=1]
        published: 2.83
      - name: Full, 1 model, 2 components
        set: [model.covariance=full, model.n_components=2, model.models_per_word=1]
        published: 4.17
        against: Full, 1 model, 1 component

  table_3a:
    title: "Table III (a): energy and durations, with 5 diagonal components"
    rows:
      - name: Neither
        set: &neither [features.analysis.energy=false, durations=none]
        published: 4.93
      - {name: Energy, set: [durations=none], published: 2.97, against: Neither}
      - {name: Durations, set: [features.analysis.energy=false], published: 3.33, against: Neither}
      - {name: Both, published: 2.57, against: Energy}

  table_3b:
    title: "Table III (b): energy and durations, with 1 full component"
    base: [experiment=mixture_hmm, model.covariance=full, model.n_components=1]
    rows:
      - {name: Neither, set: *neither, published: 3.93}
      - {name: Energy, set: [durations=none], published: 2.57, against: Neither}
      - {name: Durations, set: [features.analysis.energy=false], published: 3.4, against: Neither}
      - {name: Both, published: 2.5, against: Energy}

  table_4:
    title: "Table IV: where durations count"
    rows:
      - {name: After the search, published: 2.57}
      - name: In the search
        set: [durations.in_search=true]
        published: 3.5
        against: After the search
      - name: Semi-Markov, with gamma durations
        set: [durations=semi_markov]
        against: After the search

  table_6:
    title: "Table VI: three kinds of recogniser"
    rows:
      - {name: Continuous HMM, published: 2.57}
      - name: Discrete HMM (the paper's figure is for one test set, where row 1 has 0.7)
        base: [features=lpc, model=discrete, model.n_states=5, model.max_skip=1]
        set: [model.scoring=viterbi]
        published: 2.9
        against: Continuous HMM
      - name: DTW templates
        base: [features=lpc, model=templates]
        published: 2.4
        against: Continuous HMM

  variations:
    title: Variations on the best system
    rows:
      - {name: &usual As it is}
      - name: Gaussians fitted to histograms
        set: [train.em.initialization.histogram_bins=10]
        against: *usual
      - name: Recordings divided by likelihood
        set: [train.em.initialization.word_clustering=likelihood]
        against: *usual
      - name: The cepstral mean kept, as in the paper
        set: [features.normalization=null]
        against: *usual
      - name: With deltas, which the paper lacks
        set: [+features.deltas._target_=hmmtorch.features.Deltas, +features.deltas.order=1]
        against: *usual
