# The keys are those of rabiner.yaml. `tune` is a grid, whose best point on held-out training
# speakers is tested. A `segmented` row is initialised from given segments of some recordings.
title: Peinado, Lopez, Sanchez, Segura and Rubio's comparisons
base: [experiment=discrete_hmm]

tables:
  table_1:
    title: "Table 1: how the codebook and the HMMs start, and how they score"
    base: [experiment=discrete_hmm, durations=none, rejection=none]
    rows:
      - {name: "Splitting, linear, Viterbi", published: 5.52}
      - name: Splitting, linear, forward
        set: [model.scoring=forward]
        published: 5.62
        against: &best Splitting, linear, Viterbi
      - name: Splitting, given segments, Viterbi
        segmented: true
        tune: &factors {train.em.initialization.acceptance_factor: [2, 10, 100]}
        published: 7.81
        against: *best
      - name: Splitting, given segments, forward
        set: [model.scoring=forward]
        segmented: true
        tune: *factors
        published: 7.70
        against: Splitting, linear, forward
      - name: k-means, linear, Viterbi
        set: [model.initialization=kmeans]
        published: 8.12
        against: *best
      - name: k-means, linear, forward
        set: [model.initialization=kmeans, model.scoring=forward]
        published: 7.91
        against: Splitting, linear, forward
      - name: k-means, given segments, Viterbi
        set: [model.initialization=kmeans]
        segmented: true
        tune: *factors
        published: 8.33
        against: k-means, linear, Viterbi
      - name: k-means, given segments, forward
        set: [model.initialization=kmeans, model.scoring=forward]
        segmented: true
        tune: *factors
        published: 8.75
        against: k-means, linear, forward

  durations:
    title: "Section 7.4: durations"
    base: [experiment=discrete_hmm, rejection=none]
    rows:
      - {name: &none No durations, set: [durations=none], published: 5.52}
      - name: Eq. 7, SD1
        tune: &whole {durations.state_weight: [0.3, 0.7, 1.7, 3, 5]}
        published: 4.58
        against: *none
      - name: Eq. 7, SD2
        set: [durations.states=normalized_histogram]
        tune: *whole
        published: 4.68
        against: *none
      - name: Eq. 7, SD3
        set: [durations.states=gaussian]
        tune: *whole
        published: 5.20
        against: *none
      - name: Eq. 8, SD1
        set: [durations.per_frame=true]
        tune: &frame {durations.state_weight: [0.01, 0.03, 0.06, 0.1, 0.2]}
        published: 4.79
        against: *none
      - name: Eq. 8, SD2
        set: [durations.per_frame=true, durations.states=normalized_histogram]
        tune: *frame
        published: 4.79
        against: *none
      - name: Eq. 8, SD3
        set: [durations.per_frame=true, durations.states=gaussian]
        tune: *frame
        published: 5.20
        against: *none
      - name: Eq. 9, SD1 and the word's
        tune:
          durations.state_weight: [0.7, 1.7, 3]
          durations.word_weight: [0.5, 2, 5]
        against: Eq. 7, SD1
      - name: Eq. 10, SD1 and the word's
        set: [durations.per_frame=true]
        tune:
          durations.state_weight: [0.03, 0.06, 0.1]
          durations.word_weight: [0.02, 0.05, 0.15]
        published: 4.58
        against: Eq. 8, SD1

  rejection:
    title: "Figure 6: error against rejection"
    rejection: true
    rows:
      - {name: Eq. 7}
      - {name: Eq. 8, set: [durations.per_frame=true, durations.state_weight=0.03]}
      - {name: "Eq. 11, not normalised", set: [rejection.per_frame=false]}
      - {name: "Eq. 7, by the lead over the runner-up", set: [rejection=margin]}

  variations:
    title: Variations on the best system
    rows:
      - {name: &usual As it is}
      - name: The cepstral mean kept, as in the paper
        set: [features.normalization=null]
        against: *usual
      - name: Eq. 1 with the deltas left unscaled
        set: [model.distance=multi_feature]
        against: *usual
      - {name: Deleted interpolation, set: [smoothing=deleted_interpolation], against: *usual}
      - name: Three codebooks
        set: ["model.streams=[[spectrum],[delta_spectrum],[energy,delta_energy]]"]
        against: *usual
      - {name: Semi-continuous, set: [model=semi_continuous], against: *usual}
      - {name: "Semi-Markov, with gamma durations", set: [durations=semi_markov], against: *usual}
