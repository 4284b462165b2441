// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Carries a command's standard streams and exit status over one serial port, which by itself has
 * no end of file and drops what is unread at power-off.
 *
 *   relay host [--terminal]               on the build machine; exits with the command's status
 *   relay guest [--terminal] COMMAND...   in the VM; returns once the host has had everything
 *
 * Descriptor 3 reads from the other end and descriptor 4 writes to it.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pty.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/pidfd.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

enum { FROM_PEER = 3, TO_PEER = 4, BROKEN = 125 };

/* The first three equal their descriptors. An empty INPUT frame is end of file. */
enum kind { INPUT, OUTPUT, ERRORS, STATUS, GOODBYE };

/* Small enough that a pipe never interleaves the frames of two writers. */
struct frame {
	uint16_t kind, length;
	unsigned char data[4092];
};

#define HEADER offsetof(struct frame, data)

static bool read_all(int fd, void *buffer, size_t length)
{
	for (ssize_t done; length; buffer += done, length -= done)
		if ((done = read(fd, buffer, length)) <= 0)
			return false;
	return true;
}

static bool write_all(int fd, const void *buffer, size_t length)
{
	while (length) {
		ssize_t done = write(fd, buffer, length);

		if (done >= 0)
			buffer += done, length -= done;
		else if (errno == EAGAIN)
			poll(&(struct pollfd){ fd, POLLOUT, 0 }, 1, -1);
		else
			return false;
	}
	return true;
}

static bool receive(struct frame *frame)
{
	return read_all(FROM_PEER, frame, HEADER) && frame->length <= sizeof(frame->data) &&
	       read_all(FROM_PEER, frame->data, frame->length);
}

static void transmit(const struct frame *frame)
{
	if (!write_all(TO_PEER, frame, HEADER + frame->length))
		err(BROKEN, "cannot write to the other end");
}

/* Sends one read's worth of FD and returns its length, 0 at the end. */
static size_t forward(int fd, enum kind kind)
{
	struct frame frame = { .kind = kind };
	ssize_t length = read(fd, frame.data, sizeof(frame.data));

	if (length <= 0)
		return 0;
	frame.length = length;
	transmit(&frame);
	return length;
}

/* Each direction has a process of its own, so that neither can hold up the other. */
static pid_t fork_follower(void)
{
	pid_t pid = fork();

	if (pid < 0)
		err(BROKEN, "fork");
	if (!pid)
		prctl(PR_SET_PDEATHSIG, SIGKILL);
	return pid;
}

static int host(bool terminal)
{
	struct termios saved, raw;
	struct frame frame;
	int status = BROKEN;

	if (terminal && !tcgetattr(INPUT, &saved)) {
		raw = saved;
		cfmakeraw(&raw);
		tcsetattr(INPUT, TCSANOW, &raw);
	}
	if (!fork_follower()) {
		/* A run in the background sees end of file instead of being stopped. */
		signal(SIGTTIN, SIG_IGN);
		while (forward(INPUT, INPUT))
			;
		transmit(&(struct frame){ .kind = INPUT });
		_exit(0);
	}
	while (receive(&frame)) {
		if (frame.kind == STATUS) {
			status = frame.data[0];
			transmit(&(struct frame){ .kind = GOODBYE });
			break;
		}
		write_all(frame.kind == ERRORS ? ERRORS : OUTPUT, frame.data, frame.length);
	}
	if (terminal)
		tcsetattr(INPUT, TCSADRAIN, &saved);
	return status;
}

/* Starts COMMAND and fills ENDS with our ends of its three streams. */
static pid_t spawn(char **command, bool terminal, int ends[3])
{
	int pipes[3][2];
	pid_t pid;

	if (terminal) {
		pid = forkpty(&ends[INPUT], NULL, NULL, NULL);
		ends[OUTPUT] = dup(ends[INPUT]);
		ends[ERRORS] = -1;
	} else {
		for (int fd = INPUT; fd <= ERRORS; fd++)
			if (pipe(pipes[fd]))
				err(BROKEN, "pipe");
		pid = fork();
		for (int fd = INPUT; fd <= ERRORS; fd++) {
			ends[fd] = pipes[fd][fd == INPUT];
			if (!pid)
				dup2(pipes[fd][fd != INPUT], fd);
			close(pipes[fd][fd != INPUT]);
		}
	}
	if (pid < 0)
		err(BROKEN, "fork");
	if (pid)
		return pid;
	closefrom(FROM_PEER);
	setsid();
	execvp(command[0], command);
	err(errno == ENOENT ? 127 : 126, "%s", command[0]);
}

/* Feeds the command until the host says goodbye. Input that outlasts the command is dropped. */
static void feed(int input, int command)
{
	struct frame frame;

	signal(SIGPIPE, SIG_IGN);
	while (receive(&frame) && frame.kind == INPUT) {
		struct pollfd ready[] = { { input, POLLOUT, 0 }, { command, POLLIN, 0 } };

		if (!frame.length)
			close(input);
		else if (poll(ready, 2, -1) > 0 && !ready[1].revents)
			write_all(input, frame.data, frame.length);
	}
}

static int guest(bool terminal, char **command)
{
	int ends[3], status;
	pid_t pid = spawn(command, terminal, ends);
	struct pollfd ready[] = {
		{ pidfd_open(pid, 0), POLLIN, 0 },
		[OUTPUT] = { ends[OUTPUT], POLLIN, 0 },
		[ERRORS] = { ends[ERRORS], POLLIN, 0 },
	};
	pid_t feeder = fork_follower();

	if (!feeder) {
		feed(ends[INPUT], ready[0].fd);
		_exit(0);
	}
	close(ends[INPUT]);
	while (poll(ready, 3, -1) > 0 && !ready[0].revents)
		for (int kind = OUTPUT; kind <= ERRORS; kind++)
			if (ready[kind].revents && !forward(ready[kind].fd, kind))
				ready[kind].fd = -1;

	/* What the command left running may hold the pipes for ever: send only what is there now. */
	for (int kind = OUTPUT; kind <= ERRORS; kind++) {
		int left = 0, sent = 1;

		ioctl(ends[kind], FIONREAD, &left);
		for (; left > 0 && sent; left -= sent)
			sent = forward(ends[kind], kind);
	}
	waitpid(pid, &status, 0);
	status = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
	transmit(&(struct frame){ .kind = STATUS, .length = 1, .data = { status } });
	waitpid(feeder, NULL, 0);
	return 0;
}

int main(int argc, char **argv)
{
	bool terminal = argc > 2 && !strcmp(argv[2], "--terminal");

	if (argc > 1 && !strcmp(argv[1], "host"))
		return host(terminal);
	if (argc > 2 + terminal && !strcmp(argv[1], "guest"))
		return guest(terminal, argv + 2 + terminal);
	errx(2, "usage: relay host [--terminal] | relay guest [--terminal] COMMAND...");
}
