# Fine-tunes a shipped network on a few pairs of your own. Name the folders with
# --inputs and --targets. Without `initial`, it starts from scratch and needs more pairs and steps.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.ResidualCNN
    loss: l2
    optimizer: muon
    learning_rate: 0.001
    initial: droplets
data:
  class_path: torchrestore.train.PairedImages
  init_args:
    inputs: pairs
    crop: 96
    batch_size: 4
    rotate: false
trainer:
  max_epochs: 6
  limit_train_batches: 100
