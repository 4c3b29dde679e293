/* Exercises the DCCP socket interface on loopback, one line for each result, so
 * that the output under Linux's own DCCP can be compared with that under exec.
 * Arguments choose sections. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/dccp.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

/* The test gives loopback an MTU of 1500, and a route on which nobody answers. */
#define SILENT_HOST "198.51.100.9"
#define UNROUTED_HOST "203.0.113.9"
enum { PATIENCE_MS = 20000 };

typedef union {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
	char room[256];
} address;
struct pair { int client, server; };

static char buffer[70000];
static void *volatile bad_pointer = (void *)8;
static int port = 6000;

static void show(const char *what, long result)
{
	if (result < 0)
		printf("%s: %s\n", what, strerrorname_np(errno));
	else
		printf("%s: %ld\n", what, result);
}

/* For a result whose value is of no interest, such as a descriptor. */
static int ok(const char *what, int result)
{
	show(what, result < 0 ? -1 : 0);
	return result;
}

#define MUST(call) must(call, #call, __LINE__)
static int must(int result, const char *call, int line)
{
	if (result < 0) {
		printf("line %d: %s: %s\n", line, call, strerrorname_np(errno));
		exit(1);
	}
	return result;
}

static address at(const char *host, int number)
{
	address a = { .v4 = { .sin_family = strchr(host, ':') ? AF_INET6 : AF_INET, .sin_port = htons(number) } };
	inet_pton(a.any.sa_family, host, a.any.sa_family == AF_INET ? (void *)&a.v4.sin_addr : (void *)&a.v6.sin6_addr);
	return a;
}

static int open_for(const char *host, int flags) { return MUST(socket(at(host, 0).any.sa_family, SOCK_DCCP | flags, 0)); }
static int fresh(void) { return open_for("0.0.0.0", 0); }
static int set(int fd, int level, int name, int value) { return setsockopt(fd, level, name, &value, sizeof value); }

static long get(int fd, int level, int name)
{
	int value = 0;
	return getsockopt(fd, level, name, &value, &(socklen_t){ sizeof value }) ? -1 : value;
}

static int bind_to(int fd, const char *host, int number)
{
	address a = at(host, number);
	return bind(fd, &a.any, sizeof a.v6);
}

static int connect_to(int fd, const char *host, int number)
{
	address a = at(host, number);
	return connect(fd, &a.any, sizeof a.v6);
}

static int listen_with(int fd, const char *host)
{
	MUST(bind_to(fd, host, ++port));
	MUST(listen(fd, 8));
	return fd;
}

static int listener(const char *host) { return listen_with(open_for(host, 0), host); }

static int dial(const char *host)
{
	int fd = open_for(host, 0);
	MUST(connect_to(fd, host, port));
	return fd;
}

static struct pair pair(const char *host)
{
	int l = listener(host);
	struct pair p = { .client = dial(host) };
	p.server = MUST(accept(l, NULL, NULL));
	close(l);
	return p;
}

static void set_timeout(int fd, int name, int ms)
{
	MUST(setsockopt(fd, SOL_SOCKET, name, &(struct timeval){ ms / 1000, ms % 1000 * 1000 }, sizeof(struct timeval)));
}

static void show_error(const char *what, int fd)
{
	errno = get(fd, SOL_SOCKET, SO_ERROR);
	show(what, errno ? -1 : 0);
}

static void await(int fd, int events)
{
	errno = ETIME;
	MUST(poll(&(struct pollfd){ fd, events, 0 }, 1, PATIENCE_MS) - 1);
}

static void show_events(const char *what, int fd, int events)
{
	struct pollfd p = { fd, events, 0 };
	poll(&p, 1, 0);
	printf("%s:%s%s%s%s%s%s\n", what, p.revents ? "" : " nothing", p.revents & POLLIN ? " IN" : "", p.revents & POLLOUT ? " OUT" : "",
	       p.revents & POLLRDHUP ? " RDHUP" : "", p.revents & POLLHUP ? " HUP" : "", p.revents & POLLERR ? " ERR" : "");
}

static void show_poll(const char *what, int fd) { show_events(what, fd, POLLIN | POLLOUT | POLLRDHUP); }

static void show_address(const char *what, const address *a, socklen_t size)
{
	char text[INET6_ADDRSTRLEN];
	int number = ntohs(a->v4.sin_port);
	inet_ntop(a->any.sa_family, a->any.sa_family == AF_INET ? (void *)&a->v4.sin_addr : (void *)&a->v6.sin6_addr, text, sizeof text);
	printf("%s: %s, %s port, %u bytes\n", what, text, !number ? "no" : number == port ? "the server's" : "some", size);
}

static void show_name(const char *what, int fd, bool peer)
{
	address a;
	socklen_t size = sizeof a;
	if (peer ? getpeername(fd, &a.any, &size) : getsockname(fd, &a.any, &size))
		show(what, -1);
	else
		show_address(what, &a, size);
}

static void show_received(const char *what, int fd)
{
	long n = recv(fd, buffer, sizeof buffer, 0);
	if (n < 0)
		show(what, n);
	else
		printf("%s: \"%.*s\"\n", what, (int)n, buffer);
}

static void show_bytes(const char *what, int fd, int name, socklen_t size)
{
	unsigned char value[200];
	if (getsockopt(fd, SOL_DCCP, name, value, &size)) {
		show(what, -1);
		return;
	}
	printf("%s:", what);
	for (unsigned i = 0; i < size; i++)
		printf(" %u", value[i]);
	puts("");
}

/* Sections */

static void creating(void)
{
	ok("protocol 33", socket(AF_INET, SOCK_DCCP, IPPROTO_DCCP));
	ok("protocol 0, IPv6", socket(AF_INET6, SOCK_DCCP, 0));
	ok("protocol 6", socket(AF_INET, SOCK_DCCP, IPPROTO_TCP));
	ok("protocol -1", socket(AF_INET, SOCK_DCCP, -1));
	ok("unknown flag", socket(AF_INET, SOCK_DCCP | 0x100, 0));
	ok("AF_UNIX", socket(AF_UNIX, SOCK_DCCP, 0));
	ok("a stream with protocol 33", socket(AF_INET, SOCK_STREAM, IPPROTO_DCCP));
	int plain = fresh(), flagged = open_for("::", SOCK_NONBLOCK | SOCK_CLOEXEC);
	show("blocks", !(fcntl(plain, F_GETFL) & O_NONBLOCK));
	show("closes on exec", fcntl(plain, F_GETFD));
	show("with flags, blocks", !(fcntl(flagged, F_GETFL) & O_NONBLOCK));
	show("with flags, closes on exec", fcntl(flagged, F_GETFD));
	show("SO_TYPE", get(plain, SOL_SOCKET, SO_TYPE));
	show("SO_PROTOCOL", get(plain, SOL_SOCKET, SO_PROTOCOL));
	show("SO_DOMAIN", get(flagged, SOL_SOCKET, SO_DOMAIN));
	show_name("name", plain, false);
	show_name("name, IPv6", flagged, false);
	show_name("peer", plain, true);
	show("accept", accept(plain, NULL, NULL));
	show("shutdown", shutdown(fresh(), SHUT_RDWR));
	show("shutdown, bad mode", shutdown(plain, 7));
	show("send too much", send(plain, buffer, 2000, MSG_NOSIGNAL));
	show("send without a connection", send(flagged, "x", 1, MSG_NOSIGNAL));
	show("recv without a connection", recv(flagged, buffer, 1, 0));
	show_poll("poll without a connection", plain);

	int lowest = dup(0);
	close(lowest);
	show("a socket has the lowest free number", fresh() == lowest);
	close(0);
	show("takes the place of standard input", fresh());
	struct rlimit limit;
	getrlimit(RLIMIT_NOFILE, &limit);
	setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 32, limit.rlim_max });
	int made = 0;
	while (made < 100 && socket(AF_INET, SOCK_DCCP, 0) >= 0)
		made++;
	show("under a low limit, some are made and then", made > 10 ? -1 : 0);
}

static void binding(void)
{
	int a = fresh(), b = fresh(), six = open_for("::", 0);
	address good = at("127.0.0.1", ++port), other = at("::1", port), name;
	show("bad pointer", bind(a, bad_pointer, sizeof good.v4));
	show("short", bind(a, &good.any, 8));
	show("long", bind(a, &good.any, 200));
	show("negative length", bind(a, &good.any, -1));
	show("IPv6 address on IPv4", bind(a, &other.any, sizeof other.v6));
	show("IPv4 address on IPv6", bind(six, &good.any, sizeof good.v4));
	show("another host's", bind_to(a, UNROUTED_HOST, port));
	show("link-local without a scope", bind_to(six, "fe80::1", port));
	show("bind", bind_to(a, "127.0.0.1", port));
	show_name("name", a, false);
	show("again", bind_to(a, "127.0.0.1", port));
	show("taken", bind_to(b, "127.0.0.1", port));
	show("taken, any address", bind_to(b, "0.0.0.0", port));
	show("taken, both families", bind_to(six, "::", port));
	show("another address", bind_to(fresh(), "127.0.0.2", port));
	close(a);
	show("after close", bind_to(b, "127.0.0.1", port));
	show("port 0", bind_to(six, "::", 0));
	show_name("its name", six, false);
	show("IPV6_V6ONLY once bound", set(six, SOL_IPV6, IPV6_V6ONLY, 1));
	address familyless = { .v4.sin_port = htons(++port) };
	show("no family", bind(fresh(), &familyless.any, sizeof familyless.v4));

	a = fresh(), b = fresh();
	set(a, SOL_SOCKET, SO_REUSEADDR, 1);
	set(b, SOL_SOCKET, SO_REUSEADDR, 1);
	MUST(bind_to(a, "0.0.0.0", ++port));
	show("SO_REUSEADDR", bind_to(b, "0.0.0.0", port));
	show("the first listens", listen(a, 1));
	show("the second listens", listen(b, 1));
	close(a);
	show("the second listens alone", listen(b, 1));

	socklen_t size = 4;
	memset(&name, 0xff, sizeof name);
	show("name, little room", getsockname(b, &name.any, &size));
	printf("length %u, the rest untouched %d\n", size, name.room[4] == (char)0xff);
	show("name, bad pointer", getsockname(b, bad_pointer, &size));
	show("name, bad length pointer", getsockname(b, &name.any, bad_pointer));
	show("name, negative length", getsockname(b, &name.any, &(socklen_t){ -1 }));
	show("name, read-only memory", getsockname(b, mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), &size));
}

static void listening(void)
{
	int unbound = fresh(), l = listener("0.0.0.0");
	show("without bind", listen(unbound, 0));
	show_name("its name", unbound, false);
	show("again", listen(l, -1));
	show("SO_ACCEPTCONN", get(l, SOL_SOCKET, SO_ACCEPTCONN));
	show("connect", connect_to(l, "127.0.0.1", port));
	show("FIONREAD", ioctl(l, FIONREAD, &(int){ 0 }));
	show_poll("idle", l);
	set_timeout(l, SO_RCVTIMEO, 30);
	show("accept times out", accept(l, NULL, NULL));
	set(l, SOL_SOCKET, SO_KEEPALIVE, 1);
	fcntl(l, F_SETFL, O_NONBLOCK);
	show("accept would block", accept(l, NULL, NULL));
	show("accept4, bad flags", accept4(l, NULL, NULL, 1));

	int client = dial("127.0.0.1");
	await(l, POLLIN);
	show_poll("with a client", l);
	fd_set readable;
	FD_ZERO(&readable);
	FD_SET(l, &readable);
	show("select", select(l + 1, &readable, NULL, NULL, &(struct timeval){ 0 }));
	address peer, own;
	socklen_t size = sizeof peer;
	int s = ok("accept", accept(l, &peer.any, &size));
	show_poll("after it", l);
	show_address("peer", &peer, size);
	getsockname(client, &own.any, &size);
	show("is the client's name", !memcmp(&own, &peer, size));
	show_name("accepted name", s, false);
	show("accepted blocks", !(fcntl(s, F_GETFL) & O_NONBLOCK));
	show("inherits SO_KEEPALIVE", get(s, SOL_SOCKET, SO_KEEPALIVE));
	show("inherits SO_RCVTIMEO", recv(s, buffer, 1, 0));
	show("accepted listens", listen(s, 1));
	show("accepted binds", bind_to(s, "127.0.0.1", 0));
	show("accepted connects", connect_to(s, "127.0.0.1", port));

	dial("127.0.0.1");
	await(l, POLLIN);
	s = ok("accept4", accept4(l, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC));
	show("its flags", !!(fcntl(s, F_GETFL) & O_NONBLOCK) + fcntl(s, F_GETFD));
	dial("127.0.0.1");
	await(l, POLLIN);
	struct rlimit limit;
	getrlimit(RLIMIT_NOFILE, &limit);
	setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 3, limit.rlim_max });
	show("accept, no descriptor left", accept(l, NULL, NULL));
	setrlimit(RLIMIT_NOFILE, &limit);
	show_poll("keeps the client", l);
	show("accept, bad pointer", accept(l, bad_pointer, &size));
	show_poll("loses it", l);

	client = dial("127.0.0.1");
	await(l, POLLIN);
	close(l);
	await(client, POLLRDHUP);
	show_error("a client that was never accepted", client);
	show("a client after close", connect_to(fresh(), "127.0.0.1", port));

	for (int i = 0; i < 200; i++, port--)
		close(listener("127.0.0.1"));
	l = ok("close and listen again", listener("127.0.0.1"));
	client = dial("127.0.0.1");
	send(client, "left behind", 11, 0);
	close(client);
	s = MUST(accept(l, NULL, NULL));
	show_received("from a client that has gone", s);
}

/* Event loops register a socket before it listens, and take edges. */
static void edges(void)
{
	int l = open_for("0.0.0.0", SOCK_NONBLOCK), poller = epoll_create1(0), accepted = 0;
	struct epoll_event event = { .events = EPOLLIN | EPOLLET };
	MUST(epoll_ctl(poller, EPOLL_CTL_ADD, l, &event));
	int copy = dup(l);
	listen_with(l, "127.0.0.1");
	for (int round = 1; round <= 3; round++) {
		for (int i = 0; i < 5; i++)
			dial("127.0.0.1");
		while (accepted < 5 * round && epoll_wait(poller, &event, 1, PATIENCE_MS) > 0)
			while (accept(copy, NULL, NULL) >= 0)
				accepted++;
	}
	show("accepted", accepted);
	show_poll("then", l);
}

static void families(void)
{
	struct pair p = pair("::1");
	show_name("IPv6 client", p.client, false);
	show_name("its peer", p.client, true);
	show_name("IPv6 server", p.server, false);

	int both = listener("::"), mapped = dial("::ffff:127.0.0.1");
	show_name("mapped client's peer", mapped, true);
	show_name("its name at the server", MUST(accept(both, NULL, NULL)), true);
	show_name("connect to 0.0.0.0", dial("0.0.0.0"), true);

	int six = open_for("::", 0), four = fresh(), client = open_for("::", 0);
	set(six, SOL_IPV6, IPV6_V6ONLY, 1);
	listen_with(six, "::");
	show("IPv4 client of IPV6_V6ONLY", connect_to(fresh(), "127.0.0.1", port));
	show("IPv4 binds beside it", bind_to(four, "0.0.0.0", port));
	show("and listens", listen(four, 1));
	dial("127.0.0.1");
	dial("::1");
	show_name("IPv4 peer", MUST(accept(four, NULL, NULL)), true);
	show_name("IPv6 peer", MUST(accept(six, NULL, NULL)), true);
	set(client, SOL_IPV6, IPV6_V6ONLY, 1);
	show("IPV6_V6ONLY to a mapped address", connect_to(client, "::ffff:127.0.0.1", port));
}

static void connecting(void)
{
	int c = fresh();
	address a = at("127.0.0.1", ++port), six = at("::1", port), none = { 0 };
	show("bad pointer", connect(c, bad_pointer, sizeof a.v4));
	show("short", connect(c, &a.any, 8));
	show("wrong family", connect(c, &six.any, sizeof six.v6));
	show("no route", connect_to(c, UNROUTED_HOST, port));
	show("multicast", connect_to(c, "224.0.0.1", port));
	show("port 0", connect_to(c, "127.0.0.1", 0));
	show("refused", connect_to(c, "127.0.0.1", port));
	show_error("SO_ERROR", c);
	int l = listener("127.0.0.1");
	show("a second try", connect_to(c, "127.0.0.1", port));
	show("again", connect_to(c, "127.0.0.1", port));
	show_name("name", c, false);
	show_name("peer", c, true);
	show_poll("poll", c);
	int s = MUST(accept(l, NULL, NULL));
	show("AF_UNSPEC", connect(c, &none.any, sizeof none.any));
	await(s, POLLRDHUP);
	show_error("the server's SO_ERROR", s);
	show_name("peer", c, true);

	c = fresh();
	MUST(bind_to(c, "127.0.0.2", 7777));
	show("from a bound port", connect_to(c, "127.0.0.1", port));
	socklen_t size = sizeof a;
	MUST(accept(l, &a.any, &size));
	printf("as the server sees it: %s %d\n", inet_ntoa(a.v4.sin_addr), ntohs(a.v4.sin_port));

	c = fresh();
	set_timeout(c, SO_SNDTIMEO, 30);
	show("SO_SNDTIMEO", connect_to(c, SILENT_HOST, port));
	show("once more", connect_to(c, SILENT_HOST, port));
}

static void not_blocking(void)
{
	int l = listener("127.0.0.1"), c = open_for("0.0.0.0", SOCK_NONBLOCK);
	show("connect", connect_to(c, "127.0.0.1", port));
	await(c, POLLOUT);
	show_poll("poll", c);
	show_error("SO_ERROR", c);
	show_name("peer", c, true);
	show("connect again", connect_to(c, "127.0.0.1", port));
	show("and again", connect_to(c, "127.0.0.1", port));
	show("recv", recv(c, buffer, 1, 0));
	show("send", send(c, "first", 5, 0));
	show_received("the server gets", MUST(accept(l, NULL, NULL)));

	c = open_for("0.0.0.0", SOCK_NONBLOCK);
	show("to a closed port", connect_to(c, "127.0.0.1", port + 1));
	await(c, POLLOUT);
	show_events("poll", c, POLLIN | POLLRDHUP);
	show_error("SO_ERROR", c);
	show_error("SO_ERROR again", c);
	show_name("peer", c, true);

	c = open_for("0.0.0.0", SOCK_NONBLOCK);
	connect_to(c, "127.0.0.1", port + 1);
	await(c, POLLOUT);
	show("the refusal from connect", connect_to(c, "127.0.0.1", port + 1));
	show("a second try", connect_to(c, "127.0.0.1", port));
	await(c, POLLOUT);
	show_error("SO_ERROR", c);
	show_name("peer", c, true);

	c = open_for("0.0.0.0", SOCK_NONBLOCK);
	show("to a silent host", connect_to(c, SILENT_HOST, port));
	show_poll("poll", c);
	show("connect again", connect_to(c, SILENT_HOST, port));
	show_error("SO_ERROR", c);
	show_name("peer", c, true);
	show("recv", recv(c, buffer, 1, 0));
	show("listen", listen(c, 1));
	show_name("getsockname during the handshake", c, false);
	show("send during the handshake", send(c, "x", 1, 0));
	show("shutdown", shutdown(c, SHUT_RDWR));
	show("connect without a route, not blocking", connect_to(open_for("0.0.0.0", SOCK_NONBLOCK), UNROUTED_HOST, port));
}

static void data(void)
{
	struct pair p = pair("127.0.0.1");
	address a = at(UNROUTED_HOST, 9);
	int next = -1;
	show("write", write(p.client, "one", 3));
	show("sendto ignores the address", sendto(p.client, "second", 6, MSG_NOSIGNAL | MSG_EOR, &a.any, sizeof a.v4));
	show("empty", send(p.client, "", 0, MSG_MORE));
	show("writev", writev(p.client, (struct iovec[]){ { "ga", 2 }, { "thered", 6 } }, 2));
	show("MSG_PEEK", recv(p.server, buffer, 100, MSG_PEEK));
	ioctl(p.server, FIONREAD, &next);
	show("FIONREAD", next);
	socklen_t size = sizeof a;
	show("recvfrom, MSG_WAITALL", recvfrom(p.server, buffer, 100, MSG_WAITALL, &a.any, &size));
	show("length of its address", size);
	struct msghdr m = { .msg_iov = &(struct iovec){ buffer, 2 }, .msg_iovlen = 1 };
	show("MSG_PEEK and MSG_TRUNC", recv(p.server, buffer, 2, MSG_PEEK | MSG_TRUNC));
	show("recvmsg, little room", recvmsg(p.server, &m, 0));
	show("reports MSG_TRUNC", m.msg_flags == MSG_TRUNC);
	show_received("empty", p.server);
	show_received("last", p.server);
	show("MSG_DONTWAIT", recv(p.server, buffer, 1, MSG_DONTWAIT));
	show("bad pointer", write(p.client, bad_pointer, 10));

	union { struct cmsghdr header; char room[CMSG_SPACE(4)]; } priority = { .header = { CMSG_LEN(4), SOL_DCCP, DCCP_SCM_PRIORITY } };
	int l = listener("127.0.0.1"), c = fresh();
	MUST(set(c, SOL_DCCP, DCCP_SOCKOPT_QPOLICY_ID, DCCPQ_POLICY_PRIO));
	MUST(connect_to(c, "127.0.0.1", port));
	m = (struct msghdr){ .msg_iov = &(struct iovec){ "urgent", 6 }, .msg_iovlen = 1, .msg_control = &priority, .msg_controllen = sizeof priority };
	show("sendmsg with a priority", sendmsg(c, &m, 0));
	show_received("arrives", MUST(accept(l, NULL, NULL)));
	show("send with MSG_OOB", send(p.client, "x", 1, MSG_OOB));
}

static void sizes(void)
{
	for (const char **host = (const char *[]){ "127.0.0.1", "::1", NULL }; *host; host++) {
		struct pair p = pair(*host);
		for (int *fd = (int[]){ p.client, p.server, -1 }; *fd >= 0; fd++) {
			long most = get(*fd, SOL_DCCP, DCCP_SOCKOPT_GET_CUR_MPS);
			show("the largest is about 1400", most > 1390 && most < 1450);
			show("send one byte more", send(*fd, buffer, most + 1, 0));
			show("write one byte more", write(*fd, buffer, most + 1));
			show("write far more", write(*fd, buffer, sizeof buffer));
			show("the largest is sent", write(*fd, buffer, most) == most);
			show("and arrives", read(p.client + p.server - *fd, buffer, sizeof buffer) == most);
		}
	}
	struct pair p = pair("127.0.0.1");
	struct iovec halves[] = { { buffer, 1000 }, { buffer, 1000 } };
	show("IP_MTU", get(p.client, SOL_IP, IP_MTU));
	show("writev of too much", writev(p.client, halves, 2));
	show("sendmsg of too much", sendmsg(p.client, &(struct msghdr){ .msg_iov = halves, .msg_iovlen = 2 }, 0));
	show("write of too much after dup", write(dup(p.client), buffer, 2000));
	int copy = fcntl(p.client, F_DUPFD_CLOEXEC, 0);
	show("write of too much after F_DUPFD_CLOEXEC", write(copy, buffer, 2000));
	show("which closes on exec", fcntl(copy, F_GETFD));
	show("F_DUPFD from 200", fcntl(p.client, F_DUPFD, 200));
	show("write of too much after dup2", write(dup2(p.client, 100), buffer, 2000));
	send(p.client, "next", 4, 0);
	show_received("the peer gets only", p.server);
}

static void closing(void)
{
	struct pair p = pair("127.0.0.1");
	send(p.client, "last words", 10, 0);
	close(p.client);
	await(p.server, POLLHUP);
	show_name("peer, with data unread", p.server, true);
	show_received("before the end", p.server);
	show_received("the end", p.server);
	show_events("poll", p.server, POLLIN | POLLRDHUP);
	show_events("poll for writing after the end", p.server, POLLOUT);
	show_name("name", p.server, false);
	show_error("SO_ERROR", p.server);
	show("send", send(p.server, "x", 1, 0)); /* and no SIGPIPE */
	show_name("getpeername after a clean end", p.server, true);

	p = pair("127.0.0.1");
	show("SO_LINGER", setsockopt(p.server, SOL_SOCKET, SO_LINGER, &(struct linger){ 1, 0 }, sizeof(struct linger)));
	close(p.server);
	await(p.client, POLLHUP);
	show_events("poll after a reset", p.client, POLLIN);
	show_received("recv", p.client);
	show_error("SO_ERROR", p.client);
	show_name("peer", p.client, true);

	p = pair("127.0.0.1");
	show("SHUT_WR", shutdown(p.client, SHUT_WR));
	show("send", send(p.client, "x", 1, MSG_NOSIGNAL));
	send(p.server, "still open", 10, 0);
	show_received("recv", p.client);
	show_poll("the peer", p.server);
	p = pair("127.0.0.1");
	show("SHUT_RD", shutdown(p.client, SHUT_RD));
	show_received("recv", p.client);
	send(p.client, "still open", 10, 0);
	show_received("the peer gets", p.server);

	p = pair("127.0.0.1");
	send(p.server, "unread", 6, 0);
	await(p.client, POLLIN);
	close(p.client);
	await(p.server, POLLRDHUP);
	show_error("the peer's SO_ERROR after a close with unread data", p.server);
}

static void common_options(void)
{
	int fd = fresh(), value = 1;
	socklen_t size = sizeof value;
	static const struct { const char *name; int level, option, value; } plain[] = {
#define OPTION(level, name, value) { #name, level, name, value }
		OPTION(SOL_SOCKET, SO_REUSEADDR, 5), OPTION(SOL_SOCKET, SO_REUSEPORT, 1), OPTION(SOL_SOCKET, SO_KEEPALIVE, 1),
		OPTION(SOL_SOCKET, SO_BROADCAST, 1), OPTION(SOL_SOCKET, SO_PRIORITY, 3), OPTION(SOL_SOCKET, SO_SNDBUF, 50000),
		OPTION(SOL_SOCKET, SO_RCVBUF, 50000), OPTION(SOL_SOCKET, SO_TYPE, 1), OPTION(SOL_SOCKET, 999, 1),
		OPTION(SOL_IP, IP_TOS, 0xb8), OPTION(SOL_IP, IP_TTL, 9), OPTION(SOL_IP, IP_TTL, 999), OPTION(SOL_IP, IP_MTU_DISCOVER, 2),
		OPTION(SOL_IP, 999, 1), OPTION(SOL_IPV6, IPV6_V6ONLY, 1), OPTION(SOL_TCP, TCP_NODELAY, 1),
	};
	for (size_t i = 0; i < sizeof plain / sizeof *plain; i++) {
		show(plain[i].name, set(fd, plain[i].level, plain[i].option, plain[i].value));
		show("  reads", get(fd, plain[i].level, plain[i].option));
	}
	show("set, bad pointer", setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, bad_pointer, 4));
	show("set, short", setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &value, 2));
	show("set, negative length", setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &value, -1));
	show("set, bad timeout", setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){ 0, 2000000 }, sizeof(struct timeval)));
	show("get, bad pointer", getsockopt(fd, SOL_SOCKET, SO_TYPE, bad_pointer, &size));
	show("get, bad length pointer", getsockopt(fd, SOL_SOCKET, SO_TYPE, &value, bad_pointer));
	show("get, negative length", getsockopt(fd, SOL_SOCKET, SO_TYPE, &value, &(socklen_t){ -1 }));
	size = 1;
	getsockopt(fd, SOL_SOCKET, SO_TYPE, &value, &size);
	show("get, little room", size);

	/* A large buffer must not make a socket writable too early. */
	fd = open_for("0.0.0.0", SOCK_NONBLOCK);
	set(fd, SOL_SOCKET, SO_SNDBUF, 1 << 20);
	connect_to(fd, SILENT_HOST, 9);
	show_poll("connecting with a large SO_SNDBUF", fd);
}

static void dccp_options(void)
{
	int fd = fresh();
	static const struct { const char *name; int level, option, value; } plain[] = {
		OPTION(SOL_DCCP, DCCP_SOCKOPT_PACKET_SIZE, 100), OPTION(SOL_DCCP, DCCP_SOCKOPT_CHANGE_L, 1), OPTION(SOL_DCCP, DCCP_SOCKOPT_CHANGE_R, 1),
		OPTION(SOL_DCCP, DCCP_SOCKOPT_GET_CUR_MPS, 1), OPTION(SOL_DCCP, DCCP_SOCKOPT_SERVER_TIMEWAIT, 1),
		OPTION(SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV, 3), OPTION(SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV, 16), OPTION(SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV, 0),
		OPTION(SOL_DCCP, DCCP_SOCKOPT_RECV_CSCOV, 1), OPTION(SOL_DCCP, DCCP_SOCKOPT_RECV_CSCOV, -1),
		OPTION(SOL_DCCP, DCCP_SOCKOPT_QPOLICY_ID, 1), OPTION(SOL_DCCP, DCCP_SOCKOPT_QPOLICY_ID, 2),
		OPTION(SOL_DCCP, DCCP_SOCKOPT_QPOLICY_TXQLEN, -1), OPTION(SOL_DCCP, DCCP_SOCKOPT_QPOLICY_TXQLEN, 100),
		OPTION(SOL_DCCP, DCCP_SOCKOPT_CCID_RX_INFO, 0), OPTION(SOL_DCCP, 99, 0),
	};
	for (size_t i = 0; i < sizeof plain / sizeof *plain; i++) {
		show(plain[i].name, set(fd, SOL_DCCP, plain[i].option, plain[i].value));
		show("  reads", get(fd, SOL_DCCP, plain[i].option));
	}
	show("set, short", setsockopt(fd, SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV, buffer, 2));
	show("set, bad pointer", setsockopt(fd, SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV, bad_pointer, 4));
	show_bytes("get, short", fd, DCCP_SOCKOPT_GET_CUR_MPS, 2);
	show_bytes("get, roomy", fd, DCCP_SOCKOPT_QPOLICY_ID, 100);

	int l = fresh();
	fd = fresh();
	set(l, SOL_DCCP, DCCP_SOCKOPT_RECV_CSCOV, 3);
	set(fd, SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV, 3);
	listen_with(l, "127.0.0.1");
	MUST(connect_to(fd, "127.0.0.1", port));
	int s = MUST(accept(l, NULL, NULL));
	send(fd, "partly covered", 14, 0);
	show_received("with coverage 3", s);
	show("sent", get(fd, SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV));
	show("accepted", get(s, SOL_DCCP, DCCP_SOCKOPT_RECV_CSCOV));

	struct pair p = pair("127.0.0.1");
	show("coverage once connected", set(p.client, SOL_DCCP, DCCP_SOCKOPT_SEND_CSCOV, 3));
	show("policy once connected", set(p.client, SOL_DCCP, DCCP_SOCKOPT_QPOLICY_ID, 1));
	show("queue once connected", set(p.client, SOL_DCCP, DCCP_SOCKOPT_QPOLICY_TXQLEN, 9));
	show("a client holds TIMEWAIT", set(p.client, SOL_DCCP, DCCP_SOCKOPT_SERVER_TIMEWAIT, 1));
	show("a server holds TIMEWAIT", set(p.server, SOL_DCCP, DCCP_SOCKOPT_SERVER_TIMEWAIT, 1));
	show("  reads", get(p.server, SOL_DCCP, DCCP_SOCKOPT_SERVER_TIMEWAIT));
}

static int dial_service(uint32_t code)
{
	int fd = fresh();
	MUST(set(fd, SOL_DCCP, DCCP_SOCKOPT_SERVICE, htonl(code)));
	return connect_to(fd, "127.0.0.1", port);
}

static void services(void)
{
	int l = fresh();
	uint32_t codes[33] = { htonl(42), htonl(0x52545056), htonl(7) };
	show_bytes("default", l, DCCP_SOCKOPT_SERVICE, 4);
	show("invalid", set(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, -1));
	show("invalid in a list", setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, (int[]){ 1, -1 }, 8));
	show("33", setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, codes, 4 * 33));
	show("32", setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, codes, 4 * 32));
	show("short", setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, codes, 3));
	show("bad pointer", setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, bad_pointer, 4));
	show("3", setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, codes, 12));
	show_bytes("reads", l, DCCP_SOCKOPT_SERVICE, 128);
	show_bytes("little room", l, DCCP_SOCKOPT_SERVICE, 8);
	listen_with(l, "127.0.0.1");
	show("a client with another code", dial_service(43));
	show("a client with the second", dial_service(0x52545056));
	show_bytes("the accepted socket's", MUST(accept(l, NULL, NULL)), DCCP_SOCKOPT_SERVICE, 128);
	show("change while listening", set(l, SOL_DCCP, DCCP_SOCKOPT_SERVICE, htonl(43)));
	show("a client with the old code", dial_service(42));
	show("a client with the new", dial_service(43));
	ok("accept", accept(l, NULL, NULL));
}

static void ccids(void)
{
	int l = listener("127.0.0.1"), c = fresh();
	show_bytes("available CCIDs", c, DCCP_SOCKOPT_AVAILABLE_CCIDS, 16);
	show("before connect", get(c, SOL_DCCP, DCCP_SOCKOPT_TX_CCID));
	show("unknown", setsockopt(c, SOL_DCCP, DCCP_SOCKOPT_CCID, "\2\11", 2));
	show("reserved", setsockopt(c, SOL_DCCP, DCCP_SOCKOPT_CCID, "\1", 1));
	show("none", setsockopt(c, SOL_DCCP, DCCP_SOCKOPT_CCID, "", 0));
	show("as an int", set(c, SOL_DCCP, DCCP_SOCKOPT_CCID, 3));
	show("bad pointer", setsockopt(c, SOL_DCCP, DCCP_SOCKOPT_CCID, bad_pointer, 1));
	show("on a listener", setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_CCID, "\3", 1));
	show("send with 3", setsockopt(c, SOL_DCCP, DCCP_SOCKOPT_TX_CCID, "\3", 1));
	MUST(connect_to(c, "127.0.0.1", port));
	int s = MUST(accept(l, NULL, NULL));
	show("the client sends with", get(c, SOL_DCCP, DCCP_SOCKOPT_TX_CCID));
	show("and receives with", get(c, SOL_DCCP, DCCP_SOCKOPT_RX_CCID));
	show("the server receives with", get(s, SOL_DCCP, DCCP_SOCKOPT_RX_CCID));
	show("both at once", get(c, SOL_DCCP, DCCP_SOCKOPT_CCID));
	send(c, buffer, 1000, 0);
	recv(s, buffer, 1000, 0);

	struct { uint64_t rate, receive_rate; uint32_t equation_rate, rtt, loss, timeout, interval, room[8]; } sender;
	socklen_t size = sizeof sender;
	show("sender's information", getsockopt(c, SOL_DCCP, DCCP_SOCKOPT_CCID_TX_INFO, &sender, &size));
	printf("%u bytes, has a rate %d, loss %u\n", size, sender.rate > 0, sender.loss);
	show("receiver's information", getsockopt(s, SOL_DCCP, DCCP_SOCKOPT_CCID_RX_INFO, buffer, &size));
	show("bytes", size);
	show_bytes("little room", c, DCCP_SOCKOPT_CCID_TX_INFO, 8);
	show_bytes("under CCID 2", s, DCCP_SOCKOPT_CCID_TX_INFO, 100);

	l = fresh(), c = fresh();
	setsockopt(l, SOL_DCCP, DCCP_SOCKOPT_CCID, "\2", 1);
	setsockopt(c, SOL_DCCP, DCCP_SOCKOPT_CCID, "\3", 1);
	listen_with(l, "127.0.0.1");
	show("none in common", connect_to(c, "127.0.0.1", port));
}

static void *accept_in_thread(void *l)
{
	int fd = accept(*(int *)l, NULL, NULL);
	return (void *)(long)(fd < 0 ? -errno : fd);
}

static void sharing(void)
{
	struct pair p = pair("127.0.0.1");
	int copy = dup(p.client), status;
	close(p.client);
	show_name("a copy's peer", copy, true);
	if (!fork()) {
		dup2(copy, 0);
		close(copy);
		close(p.server);
		execl("/proc/self/exe", "probe", "heir", NULL);
		_exit(1);
	}
	close(copy);
	send(p.server, "ping", 4, 0);
	wait(&status);
	show_received("from the child", p.server);
	show_received("after its exit", p.server);

	int l = listener("127.0.0.1");
	for (int i = 0; i < 3; i++)
		if (!fork())
			_exit(write(MUST(accept(l, NULL, NULL)), "worker", 6) != 6);
	close(l);
	for (int i = 0; i < 3; i++)
		show_received("from a forked server", dial("127.0.0.1"));
	while (wait(&status) > 0)
		show("its status", status);
	show("with the last gone", connect_to(fresh(), "127.0.0.1", port));

	pthread_t threads[4];
	void *result;
	l = listener("127.0.0.1");
	for (int i = 0; i < 4; i++)
		pthread_create(&threads[i], NULL, accept_in_thread, &l);
	for (int i = 0; i < 4; i++)
		dial("127.0.0.1");
	for (int i = 0; i < 4; i++) {
		pthread_join(threads[i], &result);
		show("a thread accepts", (long)result >= 0);
	}
	pthread_create(&threads[0], NULL, accept_in_thread, &l);
	usleep(20000);
	show("shutdown of a listener", shutdown(l, SHUT_RDWR));
	pthread_join(threads[0], &result);
	errno = -(long)result;
	show("ends its accept", (long)result);

	l = listener("127.0.0.1");
	pthread_create(&threads[0], NULL, accept_in_thread, &l);
	usleep(20000);
	pthread_cancel(threads[0]);
	pthread_join(threads[0], &result);
	show("accept is cancelled", result == PTHREAD_CANCELED);
}

static void heir(void)
{
	show("after exec, SO_TYPE", get(0, SOL_SOCKET, SO_TYPE));
	show_name("peer", 0, true);
	show_received("gets", 0);
	exit(write(0, "pong", 4) != 4);
}

static volatile sig_atomic_t ticks;
static int wake_on_third_tick = -1;

static void tick(int signal)
{
	if (++ticks == 3 && wake_on_third_tick >= 0 && write(wake_on_third_tick, &signal, 1) < 0)
		_exit(1);
}

static void tick_every(int us, int flags)
{
	sigaction(SIGALRM, &(struct sigaction){ .sa_handler = tick, .sa_flags = flags }, NULL);
	ticks = 0;
	setitimer(ITIMER_REAL, &(struct itimerval){ { 0, us }, { 0, us } }, NULL);
}

static void signals(void)
{
	int l = listener("127.0.0.1"), c = fresh(), wake[2], status;
	tick_every(50000, 0);
	show("accept is interrupted", accept(l, NULL, NULL));
	show("connect is interrupted", connect_to(c, SILENT_HOST, port));
	tick_every(0, SA_RESTART);

	MUST(pipe(wake));
	if (!fork())
		_exit(read(wake[0], buffer, 1) != 1 || dial("127.0.0.1") < 0);
	wake_on_third_tick = wake[1];
	tick_every(10000, SA_RESTART);
	ok("accept restarts", accept(l, NULL, NULL));
	show("after the handler has run", ticks >= 3);
	wait(&status);
	wake_on_third_tick = -1;
	set_timeout(l, SO_RCVTIMEO, PATIENCE_MS);
	show("but not with a timeout", accept(l, NULL, NULL));
	tick_every(0, SA_RESTART);

	l = listener("127.0.0.1");
	pid_t child = fork();
	if (!child) {
		pthread_t thread;
		void *result;
		pthread_create(&thread, NULL, accept_in_thread, &l);
		pthread_join(thread, &result);
		_exit((long)result < 0);
	}
	usleep(50000);
	kill(child, SIGSTOP);
	waitpid(child, &status, WUNTRACED);
	show("a process in accept stops", WIFSTOPPED(status));
	kill(child, SIGCONT);
	dial("127.0.0.1");
	waitpid(child, &status, 0);
	show("and goes on", status);

	if (!(child = fork()))
		_exit(accept(l, NULL, NULL));
	usleep(50000);
	kill(child, SIGTERM);
	waitpid(child, &status, 0);
	show("a process in accept is killed by", WTERMSIG(status));
	dial("127.0.0.1");
	ok("and takes no connection along", accept(l, NULL, NULL));
}

static int count_descriptors(void)
{
	int open = 0;
	for (int fd = 0; fd < 1024; fd++)
		open += fcntl(fd, F_GETFD) >= 0;
	return open;
}

/* No call may fail, repeat its effect or lose a connection. */
static void signal_storm(void)
{
	int intact = 0, before = count_descriptors();
	tick_every(500, SA_RESTART);
	for (int i = 0; i < 200; i++) {
		struct pair p = pair("127.0.0.1");
		int echo = -1;
		intact += p.client > 2 && p.server > 2 && write(p.client, &i, sizeof i) > 0 && read(p.server, &echo, sizeof echo) > 0 && echo == i;
		close(p.client);
		close(p.server);
	}
	tick_every(0, SA_RESTART);
	show("intact connections", intact);
	show("descriptors left open", count_descriptors() - before);
}

static void other_sockets(void)
{
	int l = socket(AF_INET, SOCK_STREAM, 0), c = socket(AF_INET, SOCK_STREAM, 0), file = open("/dev/null", O_WRONLY), two[2];
	struct pair p = pair("127.0.0.1");
	show("TCP on the same port", bind_to(l, "127.0.0.1", port));
	show("listen", listen(l, 1));
	show("connect", connect_to(c, "127.0.0.1", port));
	show_name("peer", MUST(accept(l, NULL, NULL)), true);
	show("TCP_NODELAY", set(c, SOL_TCP, TCP_NODELAY, 1));
	socketpair(AF_UNIX, SOCK_SEQPACKET, 0, two);
	show("a Unix socket's type", get(two[0], SOL_SOCKET, SO_TYPE));
	show("a file", listen(file, 1));
	while (MUST(dup(file)) < 700)
		;
	show("among 700 descriptors, the lowest free number", fresh());
	show("no descriptor", listen(-1, 1));
	dup2(file, p.client);
	show("a file on a DCCP socket's number", write(p.client, buffer, sizeof buffer));
	show_name("its name", p.client, false);
}

int main(int argc, char **argv)
{
#define SECTION(name) { #name, name }
	static const struct { const char *name; void (*run)(void); } sections[] = {
		SECTION(creating), SECTION(binding), SECTION(listening), SECTION(edges), SECTION(families), SECTION(connecting),
		SECTION(not_blocking), SECTION(data), SECTION(sizes), SECTION(closing), SECTION(common_options), SECTION(dccp_options),
		SECTION(services), SECTION(ccids), SECTION(sharing), SECTION(signals), SECTION(other_sockets), SECTION(signal_storm),
	};
	setvbuf(stdout, NULL, _IOLBF, 0);
	if (argc > 1 && !strcmp(argv[1], "heir"))
		heir();
	for (size_t i = 0; i < sizeof sections / sizeof *sections; i++, port += 300) {
		bool chosen = argc == 1;
		int status;
		for (int arg = 1; arg < argc; arg++)
			chosen |= !strcmp(argv[arg], sections[i].name);
		if (!chosen)
			continue;
		printf("== %s\n", sections[i].name);
		if (!fork()) {
			sections[i].run();
			exit(0);
		}
		if (wait(&status) < 0 || status)
			return printf("the section failed with status %#x\n", status), 1;
	}
}
