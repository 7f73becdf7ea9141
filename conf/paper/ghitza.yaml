# The keys are those of rabiner.yaml. `published` is the paper's correct, inserted and deleted
# phones in percent, by its eq. 10, with its unlabelled phones ignored (Tables III and VI).
title: Ghitza and Sondhi's comparisons
base: [experiment=diphone_templates, train.choose_weights=false]

tables:
  covariances:
    title: "Table VI: the paper's system, with five forms of covariance"
    base:
      - experiment=diphone_templates
      - train.choose_weights=false
      - features.deltas=null
      - model.average=false
      - model.duration_density=window
      - model.bigram=false
      - model.lm_weight=1
      - model.beam=null
    rows:
      - name: (a) One variance
        set: [model.covariance=spherical]
        published: 64.8, 14.5, 4.8
      - name: (b) Diagonal prototypes
        set: [model.covariance=diagonal, model.covariance_tokens=null]
        published: 64.5, 13.9, 4.6
      - name: (c) Diagonal, each state's own
        set: [model.covariance=diagonal]
        published: 64.6, 14.0, 4.0
      - name: (d) Full prototypes
        set: [model.covariance_tokens=null]
        published: 66.3, 12.8, 4.8
      - name: (e) Full, each state's own
        published: 70.3, 12.9, 4.3

  baselines:
    title: "Stationary states. In the same experiment (Table III), the paper's templates get 70.1, 23.5, 4.2"
    rows:
      - name: Semi-Markov phones with a left context
        set: [model.unit=phone, model.bigram=false, model.lm_weight=1]
        published: 63.6, 56.1, 3.5
      - name: Three-state mixture HMM, with a bigram
        set:
          - model=transcriber
          - model.n_states=3
          - model.context=none
          - model.silence_prob=0
          - model.n_components=16
          - model.lm_weight=4
          - train.em.max_iter=2
          - train.em.initialization.growth_iter=2

  extensions:
    title: Averaged templates, deltas, durations and a bigram, and what can be added to them
    rows:
      - name: &plain experiment=diphone_templates
      - {name: Up to three templates a diphone, set: [model.n_templates=3], against: *plain}
      - {name: Covariance across frames, set: [model.correlated=true], against: *plain}
      - {name: Segmented anew, set: [train.em.max_iter=1], against: *plain}

  discriminative:
    title: Discriminatively refined templates
    base:
      - experiment=diphone_templates
      - train.held_out_fraction=0
      - train.discriminative.epochs=1
      - train.discriminative.batch_size=8
      - train.discriminative.parameters=[means]
    rows:
      - {name: MMI, set: [train=mmi]}
      - {name: Corrective, set: [train=corrective]}
