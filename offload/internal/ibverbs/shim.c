//go:build ibverbs && linux && cgo

#include "shim.h"

#include <poll.h>
#include <string.h>

enum { BATCH = 64 };

// Soft RoCE passes on the kernel's flag for an invalidation. In libibverbs that
// bit reports a checksum, which a connected queue pair never does.
enum { WITH_INV = IBV_WC_WITH_INV | IBV_WC_IP_CSUM_OK };

static int min(int a, int b) { return a < b ? a : b; }

int nk_post_send(struct ibv_qp *qp, const struct nk_send *wrs, int n)
{
	static const enum ibv_wr_opcode opcodes[] = {
		IBV_WR_SEND, IBV_WR_SEND_WITH_INV, IBV_WR_RDMA_WRITE, IBV_WR_RDMA_READ, IBV_WR_RDMA_WRITE_WITH_IMM,
	};
	struct ibv_send_wr chain[BATCH], *bad;
	struct ibv_sge sges[BATCH];

	for (; n > 0; wrs += BATCH, n -= BATCH) {
		int count = min(n, BATCH);
		for (int i = 0; i < count; i++) {
			const struct nk_send *w = &wrs[i];
			sges[i] = (struct ibv_sge){w->is_inline ? (uintptr_t)w->data : w->addr, w->len, w->lkey};
			chain[i] = (struct ibv_send_wr){
				.wr_id = w->id,
				.next = i + 1 < count ? &chain[i + 1] : NULL,
				.sg_list = &sges[i],
				.num_sge = w->len > 0,
				.opcode = opcodes[w->op],
				.send_flags = (w->signaled ? IBV_SEND_SIGNALED : 0) | (w->is_inline ? IBV_SEND_INLINE : 0),
				.invalidate_rkey = w->rkey,
				.wr.rdma = {w->remote, w->rkey},
			};
		}
		int err = ibv_post_send(qp, chain, &bad);
		if (err)
			return err;
	}
	return 0;
}

int nk_post_recv(struct ibv_srq *srq, const struct nk_recv *wrs, int n)
{
	struct ibv_recv_wr chain[BATCH], *bad;
	struct ibv_sge sges[BATCH];

	for (; n > 0; wrs += BATCH, n -= BATCH) {
		int count = min(n, BATCH);
		for (int i = 0; i < count; i++) {
			sges[i] = (struct ibv_sge){wrs[i].addr, wrs[i].len, wrs[i].lkey};
			chain[i] = (struct ibv_recv_wr){wrs[i].id, i + 1 < count ? &chain[i + 1] : NULL, &sges[i], 1};
		}
		int err = ibv_post_srq_recv(srq, chain, &bad);
		if (err)
			return err;
	}
	return 0;
}

int nk_poll(struct ibv_cq *cq, struct nk_completion *out, int n)
{
	struct ibv_wc wcs[BATCH];

	n = ibv_poll_cq(cq, min(n, BATCH), wcs);
	for (int i = 0; i < n; i++) {
		const struct ibv_wc *wc = &wcs[i];
		bool invalidated = wc->status == IBV_WC_SUCCESS && wc->wc_flags & WITH_INV;
		out[i] = (struct nk_completion){
			wc->wr_id, wc->qp_num, wc->byte_len, invalidated ? wc->invalidated_rkey : 0, wc->status,
			wc->opcode == IBV_WC_RECV_RDMA_WITH_IMM,
		};
	}
	return n;
}

int nk_wait_cq_event(struct ibv_comp_channel *channel, int stop)
{
	struct pollfd fds[] = {{stop, POLLIN, 0}, {channel->fd, POLLIN, 0}};
	struct ibv_cq *cq;
	void *unused;

	while (poll(fds, 2, -1) < 0)
		if (errno != EINTR)
			return errno;
	if (fds[0].revents)
		return ECANCELED;
	if (ibv_get_cq_event(channel, &cq, &unused))
		return errno;
	ibv_ack_cq_events(cq, 1);
	return 0;
}

struct ibv_context *nk_open(const char *name)
{
	struct ibv_device **list = ibv_get_device_list(NULL), **d = list;
	if (!list) {
		if (errno == ENOSYS) // the kernel has no RDMA drivers
			errno = ENODEV;
		return NULL;
	}
	while (*d && strcmp(ibv_get_device_name(*d), name))
		d++;
	struct ibv_context *context = *d ? ibv_open_device(*d) : NULL;
	int err = *d ? errno : ENODEV;
	ibv_free_device_list(list);
	errno = err;
	return context;
}

struct ibv_mr *nk_register(struct ibv_pd *pd, void *addr, size_t len, int access)
{
	return ibv_reg_mr(pd, addr, len, access);
}

int nk_bind(struct ibv_qp *qp, struct ibv_mw *mw, struct ibv_mr *mr, uint64_t addr, uint64_t len, uint32_t rkey)
{
	struct ibv_send_wr *bad, wr = {
		.opcode = IBV_WR_BIND_MW,
		.bind_mw = {mw, rkey, {mr, addr, len, IBV_ACCESS_REMOTE_READ | IBV_ACCESS_REMOTE_WRITE}},
	};
	return ibv_post_send(qp, &wr, &bad);
}

int nk_take_async_event(struct ibv_context *context, struct nk_async_event *out)
{
	struct ibv_async_event e;

	if (ibv_get_async_event(context, &e))
		return errno;
	*out = (struct nk_async_event){.type = e.event_type, .element = (uintptr_t)e.element.qp};
	if (e.event_type == IBV_EVENT_QP_FATAL || e.event_type == IBV_EVENT_QP_REQ_ERR ||
	    e.event_type == IBV_EVENT_QP_ACCESS_ERR || e.event_type == IBV_EVENT_QP_LAST_WQE_REACHED)
		out->qp = e.element.qp->qp_num;
	ibv_ack_async_event(&e);
	return 0;
}

int nk_take_cm_event(struct rdma_event_channel *channel, struct nk_cm_event *out)
{
	struct rdma_cm_event *e;

	if (rdma_get_cm_event(channel, &e))
		return errno;
	const struct rdma_conn_param *p = &e->param.conn;
	*out = (struct nk_cm_event){
		e->id, e->listen_id, e->event, e->status,
		p->responder_resources, p->initiator_depth, p->private_data ? p->private_data_len : 0,
	};
	if (out->private_len)
		memcpy(out->private_data, p->private_data, out->private_len);
	rdma_ack_cm_event(e);
	return 0;
}

int nk_advance(struct rdma_cm_id *id, struct ibv_qp *qp, enum ibv_qp_state state, uint8_t reads)
{
	struct ibv_qp_attr attr = {.qp_state = state};
	int mask;

	if (rdma_init_qp_attr(id, &attr, &mask))
		return errno;
	attr.max_dest_rd_atomic = attr.max_rd_atomic = reads;
	// A peer that finds the SRQ empty retries after 0.64 ms. The connection
	// manager's own value would make that 655 ms.
	attr.min_rnr_timer = 12;
	return ibv_modify_qp(qp, &attr, mask);
}

void nk_disconnect(struct rdma_cm_id *id, struct ibv_qp *qp)
{
	struct ibv_qp_attr attr = {.qp_state = IBV_QPS_ERR};

	// Either fails only if there is nothing for it to do, as yet or any more.
	ibv_modify_qp(qp, &attr, IBV_QP_STATE);
	rdma_disconnect(id);
}
