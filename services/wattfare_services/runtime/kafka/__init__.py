"""The Kafka runtime. Faust and aiokafka are imported nowhere else."""
