# Section 4.2 of Huang et al. (2011): a log-linear model under LGFN, 20-best MIRA with AER as the loss,
# 20 passes, averaged weights, and the best parse as the answer. Tags in the gold add tag pairs.
seed_everything: 0
model:
  init: null
  features: [model1, distance]
  frequent_words: 50
  hidden: 0
  blocks: false
  refiner: 0
  decode: viterbi
  loss: mira
  kbest: 20
data:
  batch_size: 1
trainer:
  max_epochs: 20
