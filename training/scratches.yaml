# Curves of any grey level and opacity. Starts from the mixed-snow model.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.ResidualCNN
    loss: psnr
    optimizer: muon
    learning_rate: 0.003
    initial: mixed-snow
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.corruptions.Scratches
    crop: 64
    batch_size: 8
    scales: [1.0, 0.7, 0.5, 0.35]
    shuffle_colours: true
    validation: 0.07
    grey: 0.1
trainer:
  max_epochs: 8
  limit_train_batches: 500
  precision: bf16-mixed
  gradient_clip_val: 1.0
