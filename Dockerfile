FROM python:3.11-slim

# The default index gives the CUDA build of torch. Name PyTorch's CPU index for a smaller image.
ARG TORCH_INDEX=""
RUN pip install --no-cache-dir ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} torch==2.13.0

COPY pyproject.toml README.md /source/
COPY torchem /source/torchem
COPY conf /source/conf
RUN pip install --no-cache-dir /source && rm -r /source

RUN useradd --create-home --uid 1000 torchem && install -d -o torchem /home/torchem/outputs
USER torchem
WORKDIR /home/torchem
VOLUME /home/torchem/outputs
EXPOSE 6006

CMD ["torchem", "train", "dataset=robot_arm"]
