model:
  class_path: torchrestore.train.Restoration
  init_args:
    network: {class_path: torchrestore.learned.ResidualCNN, init_args: {widths: [4]}}
    optimizer: muon
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [pictures]
    corruption:
      class_path: torchrestore.train.corruptions.GaussianBlur
      init_args: {size: 3, sigma: [0.7, 2.0]}
    crop: 16
    batch_size: 2
trainer:
  max_epochs: 1
  limit_train_batches: 2
