# Build from the top of the checkout: docker build --file deploy/Dockerfile --tag tagma .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY core core
COPY proto proto
COPY server server
COPY agent agent
COPY adversary adversary
COPY tagma tagma
# The package's extras, separated by commas.
ARG EXTRAS=""
RUN python -m venv /opt/tagma \
    && /opt/tagma/bin/pip install --no-cache-dir ".${EXTRAS:+[$EXTRAS]}"

FROM python:3.11-slim-bookworm AS runtime
# An empty volume takes the owner of the folder that it is mounted on, or root if the image has none.
RUN groupadd --gid 10001 tagma \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /tmp --no-create-home tagma \
    && install -d -o 10001 -g 10001 /tagma /tagma/own /tagma/out
COPY --from=build /opt/tagma /opt/tagma
ENV PATH="/opt/tagma/bin:$PATH" PYTHONUNBUFFERED=1
WORKDIR /tagma
# A number, since Kubernetes cannot tell whether a name is root.
USER 10001:10001
# Process 1 ignores a signal that it has no handler for, and Python always has one for SIGINT.
STOPSIGNAL SIGINT
ENTRYPOINT ["tagma"]

# The compose file's first service, which fills a volume for each party.
FROM runtime AS setup
RUN install -d /tagma/site /tagma/site/certs /tagma/site/parties \
    /tagma/site/parties/server \
    /tagma/site/parties/adversary \
    /tagma/site/parties/agent-0 \
    /tagma/site/parties/agent-1 \
    /tagma/site/parties/agent-2 \
    /tagma/site/parties/agent-3 \
    /tagma/site/parties/agent-4
COPY --chown=10001:10001 deploy/job.toml deploy/prepare.sh ./
ENTRYPOINT ["sh", "prepare.sh"]

# The last stage is what a build without --target makes.
FROM runtime AS tagma
CMD ["--help"]
