# The context holds root/dmuss, a static binary, and the empty folders where volumes are mounted.
# deploy/up lays it out.
FROM scratch
COPY root/ /
USER 65532:65532
ENTRYPOINT ["/dmuss"]
