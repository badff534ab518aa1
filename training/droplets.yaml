# Water drops and dirt on glass. Starts from the scratches model.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.ResidualCNN
    loss: psnr
    optimizer: muon
    learning_rate: 0.003
    initial: scratches
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.corruptions.OneOf
      init_args:
        corruptions:
          - class_path: torchrestore.train.corruptions.Droplets
          - class_path: torchrestore.train.corruptions.Droplets
          - class_path: torchrestore.train.corruptions.Dirt
    crop: 96
    batch_size: 4
    scales: [1.0, 0.7, 0.5, 0.35]
    shuffle_colours: true
    validation: 0.07
    grey: 0.1
trainer:
  max_epochs: 4
  limit_train_batches: 500
  precision: bf16-mixed
  gradient_clip_val: 1.0
