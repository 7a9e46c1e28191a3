# No encoder and no download. Give the lexicon all the parallel text you have, with --data.text.
seed_everything: 0
model:
  init: default
  loss: likelihood
  learning_rate: 0.005
trainer:
  max_epochs: 10
