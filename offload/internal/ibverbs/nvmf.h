// The ABI of the NVMf offload proposal (linux-rdma, December 2017), which no
// released verbs.h declares. The names differ from the proposal's, so that this
// also builds against a header that has it.

#ifndef NVMFKIT_NVMF_H
#define NVMFKIT_NVMF_H

#include "shim.h"

// Released libraries give 20 another meaning.
enum { NK_EVENT_PCI_ERR = 20, NK_EVENT_TIMEOUT = 21 };

struct nk_nvmf_caps {
	uint32_t offload_type;
	uint32_t max_backend_ctrls_total, max_srq_backend_ctrls, max_srq_namespaces;
	uint32_t min_staging_buf_size, max_io_sz;
	uint16_t max_nvme_queue_depth, min_nvme_queue_depth;
	uint32_t max_ioccsz, min_ioccsz;
	uint16_t max_icdoff;
};

struct nk_mr_sg {
	struct ibv_mr *mr;
	union {
		void *addr;
		uint64_t offset;
	} at;
	uint64_t len;
};

struct nk_nvmf_attrs {
	uint32_t offload_ops, max_namespaces;
	uint8_t nvme_log_page_sz;
	uint32_t ioccsz;
	uint16_t icdoff;
	uint32_t max_io_sz;
	uint16_t nvme_queue_depth;
	struct nk_mr_sg staging_buf;
};

struct nk_ctrl_attrs {
	struct nk_mr_sg sq_buf, cq_buf, sqdb, cqdb;
	uint16_t sqdb_ini, cqdb_ini, cmd_timeout_ms;
	uint32_t comp_mask;
};

// The proposal's functions, as found in the loaded library.
struct nk_nvmf {
	void *(*create_ctrl)(struct ibv_srq *, struct nk_ctrl_attrs *);
	int (*remove_ctrl)(struct ibv_srq *, void *);
	int (*map_nsid)(void *, uint32_t, uint16_t, uint32_t);
	int (*unmap_nsid)(void *, uint32_t);
	int (*set_qp)(struct ibv_qp *, unsigned);
};

// nk_nvmf_find returns the name of a function that is missing, or NULL.
const char *nk_nvmf_find(struct nk_nvmf *f);

// These two may be called only once nk_nvmf_find has succeeded: other libraries
// keep other fields where the proposal has its own.
int nk_nvmf_query(struct ibv_context *context, struct nk_nvmf_caps *caps);
struct ibv_srq *nk_nvmf_create_srq(struct ibv_pd *pd, struct ibv_cq *cq, uint32_t receives, struct nk_nvmf_attrs *attrs);

static inline struct nk_mr_sg nk_sg(struct ibv_mr *mr, void *addr, uint64_t len)
{
	return (struct nk_mr_sg){mr, {addr}, len};
}

// Go cannot call through a C function pointer.

static inline void *nk_create_ctrl(struct nk_nvmf *f, struct ibv_srq *srq, struct nk_ctrl_attrs *attrs)
{
	return f->create_ctrl(srq, attrs);
}

static inline int nk_remove_ctrl(struct nk_nvmf *f, struct ibv_srq *srq, void *ctrl) { return f->remove_ctrl(srq, ctrl); }

static inline int nk_map_nsid(struct nk_nvmf *f, void *ctrl, uint32_t front, uint16_t block, uint32_t back)
{
	return f->map_nsid(ctrl, front, block, back);
}

static inline int nk_unmap_nsid(struct nk_nvmf *f, void *ctrl, uint32_t front) { return f->unmap_nsid(ctrl, front); }
static inline int nk_set_qp(struct nk_nvmf *f, struct ibv_qp *qp, bool enable) { return f->set_qp(qp, enable); }

#endif
