//go:build ibverbs && linux && cgo

#define _GNU_SOURCE
#include "nvmf.h"

#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

enum { SRQT_NVMF = 3, SRQ_INIT_ATTR_NVMF = 1 << 5 };

#define END_OF(type, field) (offsetof(type, field) + sizeof(((type *)0)->field))

const char *nk_nvmf_find(struct nk_nvmf *f)
{
#define FIND(field, name)                            \
	if (!(f->field = dlsym(RTLD_DEFAULT, name))) \
	return name
	FIND(create_ctrl, "ibv_srq_create_nvme_ctrl");
	FIND(remove_ctrl, "ibv_srq_remove_nvme_ctrl");
	FIND(map_nsid, "ibv_map_nvmf_nsid");
	FIND(unmap_nsid, "ibv_unmap_nvmf_nsid");
	FIND(set_qp, "ibv_qp_set_nvmf");
	return NULL;
}

int nk_nvmf_query(struct ibv_context *context, struct nk_nvmf_caps *caps)
{
	struct {
		_Alignas(struct ibv_device_attr_ex) char before[END_OF(struct ibv_device_attr_ex, cq_mod_caps)];
		struct nk_nvmf_caps caps;
	} attr = {0};

	// ibv_query_device_ex would pass the size of today's structure.
	struct verbs_context *v = verbs_get_ctx_op(context, query_device_ex);
	if (!v)
		return EOPNOTSUPP;
	int err = v->query_device_ex(context, NULL, (void *)&attr, sizeof attr);
	*caps = attr.caps;
	return err;
}

struct ibv_srq *nk_nvmf_create_srq(struct ibv_pd *pd, struct ibv_cq *cq, uint32_t receives, struct nk_nvmf_attrs *attrs)
{
	union {
		struct ibv_srq_init_attr_ex common;
		struct {
			char before[END_OF(struct ibv_srq_init_attr_ex, tm_cap)];
			struct nk_nvmf_attrs attrs;
		} nvmf;
	} init;

	memset(&init, 0, sizeof init);
	init.common.attr = (struct ibv_srq_attr){.max_wr = receives, .max_sge = 1};
	init.common.comp_mask = IBV_SRQ_INIT_ATTR_TYPE | IBV_SRQ_INIT_ATTR_PD | IBV_SRQ_INIT_ATTR_CQ | SRQ_INIT_ATTR_NVMF;
	init.common.srq_type = (enum ibv_srq_type)SRQT_NVMF;
	init.common.pd = pd;
	init.common.cq = cq;
	init.nvmf.attrs = *attrs;
	return ibv_create_srq_ex(pd->context, &init.common);
}
