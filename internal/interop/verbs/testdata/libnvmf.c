// A stand-in for a libibverbs that has the NVMf offload proposal, for
// LD_PRELOAD over a real device. It offloads nothing.
//
// It declares the proposal's types itself, so that a mistake in the SDK's own
// declarations shows. Each call appends all that it was given to the file
// $NVMF_LOG. Further variables steer it:
//
//   NVMF_FAIL="function errno"  that function fails, in its own convention
//   NVMF_TYPES=n                the offload types that the device reports
//   NVMF_EVENT=n                mapping a namespace raises that event

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <infiniband/verbs.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum ibv_nvmf_offload_type { IBV_NVMF_WRITE_OFFLOAD = 1, IBV_NVMF_READ_WRITE_FLUSH_OFFLOAD = 8 };
enum ibv_nvmf_offload_ops { IBV_NVMF_OPS_WRITE = 1 };

struct ibv_nvmf_caps {
	enum ibv_nvmf_offload_type offload_type;
	uint32_t max_backend_ctrls_total;
	uint32_t max_srq_backend_ctrls;
	uint32_t max_srq_namespaces;
	uint32_t min_staging_buf_size;
	uint32_t max_io_sz;
	uint16_t max_nvme_queue_depth;
	uint16_t min_nvme_queue_depth;
	uint32_t max_ioccsz;
	uint32_t min_ioccsz;
	uint16_t max_icdoff;
};

// struct ibv_device_attr_ex as it was in December 2017, with the addition.
struct device_attr_ex {
	struct ibv_device_attr orig_attr;
	uint32_t comp_mask;
	struct ibv_odp_caps odp_caps;
	uint64_t completion_timestamp_mask;
	uint64_t hca_core_clock;
	uint64_t device_cap_flags_ex;
	struct ibv_tso_caps tso_caps;
	struct ibv_rss_caps rss_caps;
	uint32_t max_wq_type_rq;
	struct ibv_packet_pacing_caps packet_pacing_caps;
	uint32_t raw_packet_caps;
	struct ibv_tm_caps tm_caps;
	struct ibv_cq_moderation_caps cq_mod_caps;
	struct ibv_nvmf_caps nvmf_caps;
};

struct ibv_mr_sg {
	struct ibv_mr *mr;
	union {
		void *addr;
		uint64_t offset;
	};
	uint64_t len;
};

struct ibv_nvmf_attrs {
	enum ibv_nvmf_offload_ops offload_ops;
	uint32_t max_namespaces;
	uint8_t nvme_log_page_sz;
	uint32_t ioccsz;
	uint16_t icdoff;
	uint32_t max_io_sz;
	uint16_t nvme_queue_depth;
	struct ibv_mr_sg staging_buf;
};

struct srq_init_attr_ex {
	void *srq_context;
	struct ibv_srq_attr attr;
	uint32_t comp_mask;
	enum ibv_srq_type srq_type;
	struct ibv_pd *pd;
	struct ibv_xrcd *xrcd;
	struct ibv_cq *cq;
	struct ibv_tm_cap tm_cap;
	struct ibv_nvmf_attrs nvmf_attr;
};

struct nvme_ctrl_attrs {
	struct ibv_mr_sg sq_buf;
	struct ibv_mr_sg cq_buf;
	struct ibv_mr_sg sqdb;
	struct ibv_mr_sg cqdb;
	uint16_t sqdb_ini;
	uint16_t cqdb_ini;
	uint16_t cmd_timeout_ms;
	uint32_t comp_mask;
};

struct ibv_nvme_ctrl {
	struct ibv_srq *srq;
	int number, maps;
};

static char nvmf_srq; // its address marks an SRQ's context
static int events[2]; // a pipe of struct ibv_async_event
static int kernel_fds[1024]; // by the descriptor that stands in for each
static int (*real_query)(struct ibv_context *, const struct ibv_query_device_ex_input *, struct ibv_device_attr_ex *, size_t);

__attribute__((format(printf, 1, 2))) static void note(const char *format, ...)
{
	FILE *log = fopen(getenv("NVMF_LOG"), "a");
	va_list args;
	va_start(args, format);
	vfprintf(log, format, args);
	va_end(args);
	fclose(log);
}

// note_sg logs a span's length and the first four bytes, which the test marks.
static void note_sg(const char *name, const struct ibv_mr_sg *sg, const struct ibv_pd *pd)
{
	char *at = sg->addr, *start = sg->mr->addr;
	if (sg->mr->pd != pd || at < start || at + sg->len > start + sg->mr->length)
		note(" %s=unregistered", name);
	else
		note(" %s=%.4s/%lu", name, at, sg->len);
}

static int injected(const char *function)
{
	const char *fail = getenv("NVMF_FAIL");
	size_t n = strlen(function);
	return fail && !strncmp(fail, function, n) && fail[n] == ' ' ? atoi(fail + n) : 0;
}

static int query_device_ex(struct ibv_context *context, const struct ibv_query_device_ex_input *input,
			   struct ibv_device_attr_ex *out, size_t size)
{
	struct device_attr_ex *attr = (void *)out;
	const char *types = getenv("NVMF_TYPES");

	if (size != sizeof *attr) // libibverbs itself, with today's structure
		return real_query(context, input, out, size);
	if (injected(__func__))
		return injected(__func__);
	memset(attr, 0xff, size);
	attr->nvmf_caps = (struct ibv_nvmf_caps){types ? atoi(types) : 4 | 8, 3, 2, 9, 65536, 131072, 512, 16, 516, 5, 7};
	return 0;
}

static struct ibv_srq *create_srq_ex(struct ibv_context *context, struct ibv_srq_init_attr_ex *ex)
{
	const struct srq_init_attr_ex *init = (void *)ex;
	const struct ibv_nvmf_attrs *a = &init->nvmf_attr;

	note("create_srq type=%d mask=%#x cq=%d ops=%d namespaces=%u page=%u ioccsz=%u icdoff=%u io=%u depth=%u",
	     init->srq_type, init->comp_mask, init->cq->context == context, a->offload_ops, a->max_namespaces,
	     a->nvme_log_page_sz, a->ioccsz, a->icdoff, a->max_io_sz, a->nvme_queue_depth);
	note_sg("staging", &a->staging_buf, init->pd);
	note("\n");
	if ((errno = injected(__func__)))
		return NULL;
	return ibv_create_srq(init->pd, &(struct ibv_srq_init_attr){&nvmf_srq, init->attr});
}

struct ibv_context *ibv_open_device(struct ibv_device *device)
{
	struct ibv_context *(*open_device)(struct ibv_device *) = dlsym(RTLD_NEXT, __func__);
	struct ibv_context *context = open_device(device);
	if (!context || (!events[0] && pipe(events)))
		return NULL;

	struct verbs_context *v = verbs_get_ctx(context);
	real_query = v->query_device_ex;
	v->query_device_ex = query_device_ex;
	v->create_srq_ex = create_srq_ex;
	// The caller is to wait on the pipe, and takes the descriptor right after opening.
	int fd = dup(events[0]);
	kernel_fds[fd] = context->async_fd;
	context->async_fd = fd;
	return context;
}

// From here on libibverbs creates objects, and needs the kernel's descriptor back.
struct ibv_comp_channel *ibv_create_comp_channel(struct ibv_context *context)
{
	struct ibv_comp_channel *(*create)(struct ibv_context *) = dlsym(RTLD_NEXT, __func__);
	int fd = context->async_fd;
	if (kernel_fds[fd]) {
		dup2(kernel_fds[fd], fd);
		close(kernel_fds[fd]);
		kernel_fds[fd] = 0;
	}
	return create(context);
}

int ibv_get_async_event(struct ibv_context *context, struct ibv_async_event *event)
{
	return read(events[0], event, sizeof *event) == sizeof *event ? 0 : -1;
}

struct ibv_nvme_ctrl *ibv_srq_create_nvme_ctrl(struct ibv_srq *srq, struct nvme_ctrl_attrs *a)
{
	note("create_ctrl nvmf=%d", srq->srq_context == &nvmf_srq);
	note_sg("sq", &a->sq_buf, srq->pd);
	note_sg("cq", &a->cq_buf, srq->pd);
	note_sg("sqdb", &a->sqdb, srq->pd);
	note_sg("cqdb", &a->cqdb, srq->pd);
	note(" tail=%u head=%u timeout=%u mask=%u\n", a->sqdb_ini, a->cqdb_ini, a->cmd_timeout_ms, a->comp_mask);
	if ((errno = injected(__func__)))
		return NULL;
	struct ibv_nvme_ctrl *ctrl = malloc(sizeof *ctrl);
	*ctrl = (struct ibv_nvme_ctrl){srq, a->sqdb_ini, 0}; // the test numbers them by their tails
	return ctrl;
}

int ibv_srq_remove_nvme_ctrl(struct ibv_srq *srq, struct ibv_nvme_ctrl *ctrl)
{
	note("remove_ctrl ctrl=%d\n", ctrl->number);
	int err = ctrl->srq != srq ? ENOENT : ctrl->maps ? EBUSY : injected(__func__);
	if (!err)
		free(ctrl);
	return -err; // this one alone is negative
}

int ibv_map_nvmf_nsid(struct ibv_nvme_ctrl *ctrl, uint32_t fe_nsid, uint16_t lba_data_size, uint32_t nvme_nsid)
{
	const char *type = getenv("NVMF_EVENT");

	note("map ctrl=%d front=%#x block=%u back=%#x\n", ctrl->number, fe_nsid, lba_data_size, nvme_nsid);
	if (injected(__func__))
		return injected(__func__);
	ctrl->maps++;
	if (type) {
		struct ibv_async_event event = {.element.qp = (void *)ctrl, .event_type = atoi(type)};
		if (write(events[1], &event, sizeof event) != sizeof event)
			return errno;
	}
	return 0;
}

int ibv_unmap_nvmf_nsid(struct ibv_nvme_ctrl *ctrl, uint32_t fe_nsid)
{
	note("unmap ctrl=%d front=%#x\n", ctrl->number, fe_nsid);
	if (injected(__func__))
		return injected(__func__);
	ctrl->maps--;
	return 0;
}

int ibv_qp_set_nvmf(struct ibv_qp *qp, unsigned int flags)
{
	note("set_qp flags=%u\n", flags);
	return qp->srq && qp->srq->srq_context == &nvmf_srq ? injected(__func__) : EINVAL;
}
