// The C half of package ibverbs. A function that returns int returns 0 or an
// error number, unless it says otherwise.

#ifndef NVMFKIT_SHIM_H
#define NVMFKIT_SHIM_H

#include <errno.h>
#include <infiniband/verbs.h>
#include <rdma/rdma_cma.h>
#include <stdbool.h>
#include <stdint.h>

// These three have the layouts of the types in package verbs.

struct nk_send {
	uint64_t id, addr, remote;
	uint32_t len, lkey, rkey;
	uint8_t op;
	bool signaled, is_inline;
	uint8_t pad;
	uint8_t data[16];
};

struct nk_recv {
	uint64_t id, addr;
	uint32_t len, lkey;
};

struct nk_completion {
	uint64_t id;
	uint32_t qp, len, invalidated, status;
	bool written;
	uint8_t pad[7];
};

int nk_post_send(struct ibv_qp *qp, const struct nk_send *wrs, int n);
int nk_post_recv(struct ibv_srq *srq, const struct nk_recv *wrs, int n);
// nk_poll returns the number of completions, or a negative value.
int nk_poll(struct ibv_cq *cq, struct nk_completion *out, int n);

// nk_wait_cq_event waits for one event of channel and takes it. It gives
// ECANCELED once the descriptor stop is readable.
int nk_wait_cq_event(struct ibv_comp_channel *channel, int stop);

struct ibv_context *nk_open(const char *name);
struct ibv_mr *nk_register(struct ibv_pd *pd, void *addr, size_t len, int access);
int nk_bind(struct ibv_qp *qp, struct ibv_mw *mw, struct ibv_mr *mr, uint64_t addr, uint64_t len, uint32_t rkey);

// Events are copied and acknowledged at once, so that destroying an object
// never waits for Go.

struct nk_async_event {
	int type;
	uint32_t qp;       // for the events that end a queue pair
	uintptr_t element; // only to be compared
};

struct nk_cm_event {
	struct rdma_cm_id *id, *listener;
	int type, status;
	uint8_t responder_resources, initiator_depth, private_len;
	uint8_t private_data[255];
};

int nk_take_async_event(struct ibv_context *context, struct nk_async_event *out);
int nk_take_cm_event(struct rdma_event_channel *channel, struct nk_cm_event *out);

// nk_advance moves qp to state, with the attributes that the connection manager
// has for it. reads limits the RDMA READs that it serves (RTR) or issues (RTS).
int nk_advance(struct rdma_cm_id *id, struct ibv_qp *qp, enum ibv_qp_state state, uint8_t reads);
void nk_disconnect(struct rdma_cm_id *id, struct ibv_qp *qp);

#endif
